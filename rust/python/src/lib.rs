//! Python bindings: check the arrays, release the GIL, call `cofield-core`.

use pyo3::prelude::*;

mod correlation;
mod linalg;
mod sampling;

#[pymodule]
fn _core(module: &Bound<'_, PyModule>) -> PyResult<()> {
    linalg::register(module)?;
    correlation::register(module)?;
    sampling::register(module)
}
