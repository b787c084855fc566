//! Bindings for linalg.

use pyo3::prelude::*;

#[pyfunction]
fn set_threads(count: usize) {
    cofield_core::threads::set_threads(count);
}

#[pyfunction]
fn get_threads() -> usize {
    cofield_core::threads::threads()
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(set_threads, module)?)?;
    module.add_function(wrap_pyfunction!(get_threads, module)?)
}
