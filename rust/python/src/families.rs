//! Bindings for the likelihoods.

use std::sync::Arc;

use cofield_core::families::{self, Distribution, Family, Jet, Response};
use cofield_core::sampling;
use numpy::prelude::*;
use numpy::{PyArray1, PyArray2, PyReadonlyArray1, PyReadonlyArray2};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::repeated::SparseMatrix;
use crate::sampling::{detached, require, row_major};

type Vector<'py, T = f64> = PyReadonlyArray1<'py, T>;
type Matrix<'py> = PyReadonlyArray2<'py, f64>;
type NewVector<'py> = Bound<'py, PyArray1<f64>>;
type NewMatrix<'py> = Bound<'py, PyArray2<f64>>;

fn family(name: &str) -> PyResult<Family> {
    Family::named(name).ok_or_else(|| PyValueError::new_err(format!("unknown family {name}")))
}

fn rows<'a, const N: usize>(table: &'a Matrix<'_>) -> PyResult<&'a [[f64; N]]> {
    require(table.shape()[1] == N)?;
    Ok(row_major(table)?.as_chunks().0)
}

fn by_outcome(py: Python<'_>, gradient: Vec<[f64; 2]>) -> PyResult<NewMatrix<'_>> {
    let shape = [gradient.len(), 2];
    gradient.into_flattened().into_pyarray(py).reshape(shape)
}

/// For each row (low, high, η, trials and two parameters): the log-density, or an interval's log-probability.
#[pyfunction]
fn log_probabilities<'py>(name: &str, table: Matrix<'py>) -> PyResult<NewVector<'py>> {
    let (py, family, rows) = (table.py(), family(name)?, rows(&table)?);
    let each = |&[low, high, eta, trials, first, second]: &[f64; 6]| {
        let own = Distribution::<1, 0>::new(family, [first, second], trials);
        if (eta + trials).is_nan() || low.is_nan() || high.is_nan() {
            f64::NAN
        } else if low == high {
            own.log_density(low, Jet::constant(eta)).value()
        } else {
            own.log_probability(low, high, Jet::constant(eta)).value()
        }
    };
    let values: Vec<f64> = detached(py, rows.len(), || rows.iter().map(each).collect());
    Ok(values.into_pyarray(py))
}

#[pyclass(frozen, module = "cofield._core")]
struct Responses(Arc<families::Responses>);

#[pymethods]
impl Responses {
    /// `table` has a row (low, high, trials, weight, known variance) for each response.
    #[new]
    fn new(
        names: Vec<Option<String>>,
        outcomes: Vector<'_, isize>,
        table: Matrix<'_>,
    ) -> PyResult<Self> {
        let (outcomes, table) = (outcomes.as_slice()?, rows(&table)?);
        require(outcomes.len() == table.len())?;
        require(outcomes.iter().all(|&j| (j as usize) < names.len()))?;
        let named = names.iter().map(|name| name.as_deref().map(family));
        let respond =
            |(&j, &[low, high, trials, weight, known_variance]): (&isize, &[f64; 5])| Response {
                outcome: j as usize,
                low,
                high,
                trials,
                weight,
                known_variance,
            };
        Ok(Self(Arc::new(families::Responses::new(
            named.map(Option::transpose).collect::<PyResult<_>>()?,
            outcomes.iter().zip(table).map(respond).collect(),
        ))))
    }

    /// `parameters` has two for each outcome.
    fn at(&self, parameters: Matrix<'_>) -> PyResult<Likelihood> {
        let parameters = rows(&parameters)?.to_vec();
        require(parameters.len() == self.0.families.len())?;
        Ok(Likelihood {
            responses: self.0.clone(),
            parameters,
        })
    }
}

#[pyclass(frozen, module = "cofield._core")]
#[derive(Clone)]
struct Likelihood {
    responses: Arc<families::Responses>,
    parameters: Vec<[f64; 2]>,
}

impl Likelihood {
    fn inner(&self) -> families::Likelihood<'_> {
        families::Likelihood {
            responses: &self.responses,
            parameters: &self.parameters,
        }
    }

    fn nodes<'a>(&self, eta: &'a Vector<'_>) -> PyResult<&'a [f64]> {
        require(eta.len().is_multiple_of(self.responses.rows.len()))?;
        Ok(eta.as_slice()?)
    }
}

#[pymethods]
impl Likelihood {
    fn constants<'py>(&self, py: Python<'py>) -> NewVector<'py> {
        detached(py, self.responses.rows.len(), || self.inner().constants()).into_pyarray(py)
    }

    fn derivatives<'py>(&self, eta: Vector<'py>, order: usize) -> PyResult<NewVector<'py>> {
        let (py, inner, eta) = (eta.py(), self.inner(), self.nodes(&eta)?);
        require(order < 4)?;
        let table = detached(py, eta.len(), || match order {
            0 => inner.derivatives::<1>(eta),
            1 => inner.derivatives::<2>(eta),
            2 => inner.derivatives::<3>(eta),
            _ => inner.derivatives::<4>(eta),
        });
        Ok(table.into_pyarray(py))
    }

    /// `count` is the most parameters that an outcome has.
    fn pull_back<'py>(
        &self,
        eta: Vector<'py>,
        weights: Vector<'py>,
        count: usize,
    ) -> PyResult<NewMatrix<'py>> {
        let (py, inner, eta) = (eta.py(), self.inner(), self.nodes(&eta)?);
        let weights = weights.as_slice()?;
        require(weights.len() == eta.len() || weights.len() == 3 * eta.len())?;
        let gradient = detached(py, eta.len(), || {
            match (weights.len() == eta.len(), count < 2) {
                (true, true) => inner.pull_back::<1, 1>(eta, weights),
                (true, false) => inner.pull_back::<1, 2>(eta, weights),
                (false, true) => inner.pull_back::<3, 1>(eta, weights),
                (false, false) => inner.pull_back::<3, 2>(eta, weights),
            }
        });
        by_outcome(py, gradient)
    }

    fn total<'py>(
        &self,
        eta: Vector<'py>,
        count: usize,
    ) -> PyResult<(f64, NewVector<'py>, NewMatrix<'py>)> {
        let (py, inner, eta) = (eta.py(), self.inner(), eta.as_slice()?);
        require(eta.len() == self.responses.rows.len())?;
        let (total, slopes, gradient) = detached(py, eta.len(), || match count {
            0 | 1 => inner.total::<1>(eta),
            _ => inner.total::<2>(eta),
        });
        Ok((total, slopes.into_pyarray(py), by_outcome(py, gradient)?))
    }
}

#[pyclass(frozen, module = "cofield._core")]
struct Remainder {
    likelihood: Likelihood,
    inner: sampling::Remainder,
    width: usize,
}

#[pymethods]
impl Remainder {
    /// `table` has a row (offset, slope, curvature) for each response, and for each row of `design`.
    #[new]
    fn new(likelihood: &Likelihood, table: Matrix<'_>, design: &SparseMatrix) -> PyResult<Self> {
        let (quadratics, count) = (rows(&table)?.to_vec(), likelihood.responses.rows.len());
        require(quadratics.len() == count && design.matrix.height() == count)?;
        Ok(Self {
            likelihood: likelihood.clone(),
            width: design.width,
            inner: sampling::Remainder {
                quadratics,
                design: design.matrix.clone(),
            },
        })
    }

    fn evaluate<'py>(&self, x: Vector<'py>) -> PyResult<(f64, NewVector<'py>)> {
        let (py, x) = (x.py(), x.as_slice()?);
        require(x.len() == self.width)?;
        let mut gradient = vec![0.0; x.len()];
        let value = detached(py, 4 * self.inner.design.entries.len(), || {
            self.inner
                .evaluate(self.likelihood.inner(), x, &mut gradient)
        });
        Ok((value, gradient.into_pyarray(py)))
    }
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<Responses>()?;
    module.add_class::<Likelihood>()?;
    module.add_class::<Remainder>()?;
    module.add_function(wrap_pyfunction!(log_probabilities, module)?)
}
