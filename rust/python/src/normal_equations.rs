//! Bindings for ZᵀWZ on fixed patterns.

use cofield_core::sampling::{self, Rows};
use numpy::prelude::*;
use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::sampling::{detached, require};

type Vector<'py, T = f64> = PyReadonlyArray1<'py, T>;
type NewVector<'py> = Bound<'py, PyArray1<f64>>;
/// Where the rows start, and the columns.
type Pattern<'py> = (Vector<'py, usize>, Vector<'py, usize>);

#[pyclass(frozen, module = "cofield._core")]
struct NormalEquations(sampling::NormalEquations);

fn rows((starts, columns): &Pattern<'_>, width: usize) -> PyResult<Rows> {
    Rows::new(starts.to_vec()?, columns.to_vec()?, width).ok_or_else(|| {
        PyValueError::new_err("the pattern is not valid, or has 2³² entries or more")
    })
}

#[pymethods]
impl NormalEquations {
    #[new]
    fn new(design: Pattern<'_>, weights: Pattern<'_>, gram: Pattern<'_>) -> PyResult<Self> {
        require(design.0.len() == weights.0.len())?;
        let [count, size] = [&design, &gram].map(|pattern| pattern.0.len().saturating_sub(1));
        let (design, weights, gram) = (
            rows(&design, size)?,
            rows(&weights, count)?,
            rows(&gram, size)?,
        );
        Ok(Self(sampling::NormalEquations::new(design, weights, gram)))
    }

    fn gram<'py>(&self, z: Vector<'py>, w: Vector<'py>) -> PyResult<NewVector<'py>> {
        let (py, z, w) = (z.py(), z.as_slice()?, w.as_slice()?);
        require([z.len(), w.len()] == self.0.sizes()[..2])?;
        Ok(detached(py, z.len(), || self.0.gram(z, w)).into_pyarray(py))
    }

    fn times<'py>(
        &self,
        z: Vector<'py>,
        w: Vector<'py>,
        moments: Vector<'py>,
    ) -> PyResult<NewVector<'py>> {
        let (py, z, w, moments) = (z.py(), z.as_slice()?, w.as_slice()?, moments.as_slice()?);
        require([z.len(), w.len(), moments.len()] == self.0.sizes())?;
        Ok(detached(py, z.len(), || self.0.times(z, w, moments)).into_pyarray(py))
    }

    fn in_weights<'py>(&self, z: Vector<'py>, moments: Vector<'py>) -> PyResult<NewVector<'py>> {
        let (py, z, moments) = (z.py(), z.as_slice()?, moments.as_slice()?);
        let [in_design, _, in_gram] = self.0.sizes();
        require(z.len() == in_design && moments.len() == in_gram)?;
        Ok(detached(py, z.len(), || self.0.in_weights(z, moments)).into_pyarray(py))
    }
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<NormalEquations>()
}
