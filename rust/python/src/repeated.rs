//! Bindings for matrices that multiply many vectors in turn.

use std::borrow::Cow;
use std::sync::Arc;

use cofield_core::sampling;
use numpy::ndarray::ArrayD;
use numpy::prelude::*;
use numpy::{PyArrayDyn, PyReadonlyArray1, PyReadonlyArray2, PyReadonlyArrayDyn};
use pyo3::prelude::*;

use crate::sampling::{detached, require};

#[pyclass(frozen, module = "cofield._core")]
pub(crate) struct SparseMatrix {
    pub matrix: Arc<sampling::SparseMatrix>,
    pub width: usize,
}

#[pymethods]
impl SparseMatrix {
    #[new]
    fn new(
        starts: PyReadonlyArray1<'_, usize>,
        columns: PyReadonlyArray1<'_, u32>,
        values: PyReadonlyArray1<'_, f64>,
        width: usize,
    ) -> PyResult<Self> {
        let (starts, columns, values) = (starts.to_vec()?, columns.as_slice()?, values.as_slice()?);
        require(starts.is_sorted() && starts.last() == Some(&values.len()))?;
        require(columns.len() == values.len() && columns.iter().all(|&j| (j as usize) < width))?;
        let entries = columns
            .iter()
            .copied()
            .zip(values.iter().copied())
            .collect();
        Ok(Self {
            matrix: Arc::new(sampling::SparseMatrix { starts, entries }),
            width,
        })
    }

    fn __matmul__<'py>(
        &self,
        x: PyReadonlyArrayDyn<'py, f64>,
    ) -> PyResult<Bound<'py, PyArrayDyn<f64>>> {
        let shape = [self.matrix.height(), self.width];
        product(&x, shape, self.matrix.entries.len(), |x, count| {
            self.matrix.times(x, count)
        })
    }
}

#[pyclass(frozen, module = "cofield._core")]
struct PanelMatrix(sampling::PanelMatrix);

#[pymethods]
impl PanelMatrix {
    #[new]
    fn new(matrix: PyReadonlyArray2<'_, f64>) -> Self {
        let view = matrix.as_array();
        Self(sampling::PanelMatrix::new(view.dim().into(), |i, j| {
            view[[i, j]]
        }))
    }

    fn __matmul__<'py>(
        &self,
        x: PyReadonlyArrayDyn<'py, f64>,
    ) -> PyResult<Bound<'py, PyArrayDyn<f64>>> {
        let [height, width] = self.0.shape();
        product(&x, [height, width], height * width / 8, |x, count| {
            self.0.times(x, count)
        })
    }
}

/// A matrix of this shape times x. It does about so many operations for each of x's columns.
fn product<'py>(
    x: &PyReadonlyArrayDyn<'py, f64>,
    [height, width]: [usize; 2],
    operations: usize,
    times: impl FnOnce(&[f64], usize) -> Vec<f64> + Send,
) -> PyResult<Bound<'py, PyArrayDyn<f64>>> {
    require(x.shape().first() == Some(&width))?;
    let (view, mut shape) = (x.as_array(), x.dims());
    let values = view
        .as_slice()
        .map_or_else(|| view.iter().copied().collect(), Cow::Borrowed);
    let count: usize = x.shape()[1..].iter().product();
    let product = detached(x.py(), operations * count / 16, || times(&values, count));
    shape[0] = height;
    let product = ArrayD::from_shape_vec(shape, product).expect("a row for each of the matrix's");
    Ok(product.into_pyarray(x.py()))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<PanelMatrix>()?;
    module.add_class::<SparseMatrix>()
}
