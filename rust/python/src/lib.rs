//! Python bindings: check the arrays, release the GIL, call `cofield-core`.

use pyo3::prelude::*;

mod areal;
mod blocks;
mod correlation;
mod families;
mod linalg;
mod mesh;
mod normal_equations;
mod pairs;
mod priors;
mod repeated;
mod sampling;
mod vecchia;

#[pymodule]
fn _core(module: &Bound<'_, PyModule>) -> PyResult<()> {
    families::register(module)?;
    linalg::register(module)?;
    areal::register(module)?;
    blocks::register(module)?;
    normal_equations::register(module)?;
    correlation::register(module)?;
    mesh::register(module)?;
    pairs::register(module)?;
    priors::register(module)?;
    repeated::register(module)?;
    vecchia::register(module)?;
    sampling::register(module)
}
