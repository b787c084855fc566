//! Bindings for the quadratic forms on a graph.

use cofield_core::sampling::{self, Product};
use numpy::prelude::*;
use numpy::{PyArray3, PyReadonlyArray1, PyReadonlyArray2, PyReadwriteArray2};
use pyo3::prelude::*;

use crate::sampling::{detached, require};

#[pyclass(frozen, module = "cofield._core")]
struct Laplacian {
    areas: usize,
    matrix: sampling::Laplacian,
}

#[pymethods]
impl Laplacian {
    #[new]
    fn new(
        areas: usize,
        first: PyReadonlyArray1<'_, u32>,
        second: PyReadonlyArray1<'_, u32>,
        weights: PyReadonlyArray1<'_, f64>,
        islands: Vec<u32>,
    ) -> PyResult<Self> {
        let (first, second, weights) = (first.as_slice()?, second.as_slice()?, weights.as_slice()?);
        require(first.len() == weights.len() && second.len() == weights.len())?;
        let mut named = first.iter().chain(second).chain(&islands);
        require(named.all(|&area| (area as usize) < areas))?;
        let edges = (0..weights.len())
            .map(|k| (first[k], second[k], weights[k]))
            .collect();
        let matrix = sampling::Laplacian { edges, islands };
        Ok(Self { areas, matrix })
    }

    /// xᵀ C x and xᵀ L x. With `out`, it also writes ((1 − ρ) C + ρ L) x there.
    #[pyo3(signature = (mass, x, rho=0.0, out=None))]
    fn grams<'py>(
        &self,
        mass: PyReadonlyArray1<'py, f64>,
        x: PyReadonlyArray2<'py, f64>,
        rho: f64,
        mut out: Option<PyReadwriteArray2<'py, f64>>,
    ) -> PyResult<Bound<'py, PyArray3<f64>>> {
        let (py, p) = (x.py(), x.shape()[1]);
        require(x.is_c_contiguous() && x.shape()[0] == self.areas && p > 0)?;
        require(mass.len() == self.areas)?;
        let product = match &mut out {
            Some(out) => {
                require(out.is_c_contiguous() && out.shape() == x.shape())?;
                let out = out.as_slice_mut()?;
                Some(Product { rho, out })
            }
            None => None,
        };
        let (mass, x) = (mass.as_slice()?, x.as_slice()?);
        let grams = detached(py, x.len(), || self.matrix.grams(mass, x, p, product));
        grams.into_pyarray(py).reshape([2, p, p])
    }
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<Laplacian>()
}
