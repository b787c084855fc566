//! Bindings for the coordinates of covariance matrices.

use cofield_core::sampling;
use numpy::prelude::*;
use numpy::{PyArray1, PyArray2, PyReadonlyArray1, PyReadonlyArray2};
use pyo3::prelude::*;

use crate::sampling::require;

#[pyclass(frozen, module = "cofield._core")]
struct CovariancePrior(sampling::CovariancePrior);

/// The coordinates of a p × p matrix.
fn coordinates(u: &PyReadonlyArray1<'_, f64>, p: usize) -> PyResult<Vec<f64>> {
    require(u.len() == p * (p + 1) / 2)?;
    Ok(u.as_array().to_vec())
}

#[pymethods]
impl CovariancePrior {
    #[staticmethod]
    fn inverse_wishart(df: f64, scale: Vec<f64>) -> PyResult<Self> {
        require(!scale.is_empty() && scale.len().isqrt().pow(2) == scale.len())?;
        Ok(Self(sampling::CovariancePrior::inverse_wishart(df, scale)))
    }

    #[staticmethod]
    fn huang_wand(df: f64, scales: Vec<f64>) -> PyResult<Self> {
        require(!scales.is_empty())?;
        Ok(Self(sampling::CovariancePrior::huang_wand(df, scales)))
    }

    /// The identity and −inf, where u is too far out.
    fn constrain<'py>(
        &self,
        u: PyReadonlyArray1<'py, f64>,
    ) -> PyResult<(Bound<'py, PyArray2<f64>>, f64)> {
        let p = self.0.dim();
        let identity = || (0..p * p).map(|k| f64::from(k % (p + 1) == 0)).collect();
        let found = self.0.constrain(&coordinates(&u, p)?);
        let (matrix, density) = found.unwrap_or_else(|| (identity(), f64::NEG_INFINITY));
        Ok((matrix.into_pyarray(u.py()).reshape([p, p])?, density))
    }

    fn pull_back<'py>(
        &self,
        u: PyReadonlyArray1<'py, f64>,
        adjoint: PyReadonlyArray2<'py, f64>,
    ) -> PyResult<Bound<'py, PyArray1<f64>>> {
        require(adjoint.shape() == [self.0.dim(); 2])?;
        let adjoint: Vec<f64> = adjoint.as_array().iter().copied().collect();
        let found = self.0.pull_back(&coordinates(&u, self.0.dim())?, &adjoint);
        Ok(found
            .unwrap_or_else(|| vec![f64::NAN; u.len()])
            .into_pyarray(u.py()))
    }
}

#[pyclass(frozen, module = "cofield._core")]
struct MatrixLogarithm(sampling::MatrixLogarithm);

#[pymethods]
impl MatrixLogarithm {
    /// `scales` are the variances of `regressions`, or else the scales of the standard deviations.
    #[new]
    fn new(regressions: bool, scales: Vec<f64>, units: Vec<f64>) -> PyResult<Self> {
        require(!scales.is_empty() && scales.len() == units.len())?;
        let coordinates = if regressions {
            sampling::RootCoordinates::Regressions { variances: scales }
        } else {
            sampling::RootCoordinates::Correlations { scales }
        };
        Ok(Self(sampling::MatrixLogarithm { coordinates, units }))
    }

    fn forward<'py>(&self, u: PyReadonlyArray1<'py, f64>) -> PyResult<Bound<'py, PyArray1<f64>>> {
        let v = self.0.forward(&coordinates(&u, self.0.units.len())?);
        Ok(v.into_pyarray(u.py()))
    }

    fn backward<'py>(&self, v: PyReadonlyArray1<'py, f64>) -> PyResult<Bound<'py, PyArray1<f64>>> {
        let u = self.0.backward(&coordinates(&v, self.0.units.len())?);
        Ok(u.into_pyarray(v.py()))
    }

    fn carry<'py>(
        &self,
        u: PyReadonlyArray1<'py, f64>,
        gradient: PyReadonlyArray1<'py, f64>,
    ) -> PyResult<(f64, Bound<'py, PyArray1<f64>>)> {
        let p = self.0.units.len();
        let (gain, in_v) = self
            .0
            .carry(&coordinates(&u, p)?, &coordinates(&gradient, p)?);
        Ok((gain, in_v.into_pyarray(u.py())))
    }
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<MatrixLogarithm>()?;
    module.add_class::<CovariancePrior>()
}
