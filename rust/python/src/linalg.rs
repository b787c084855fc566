//! Bindings for the Cholesky factor.

use std::sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use cofield_core::{Error, Factor, Operation, Ordering, Part, Pattern, Storage};
use numpy::prelude::*;
use numpy::{Element, PyArray1, PyReadonlyArray1, PyReadonlyArray2, PyReadwriteArrayDyn};
use pyo3::exceptions::{PyMemoryError, PyTypeError, PyValueError};
use pyo3::prelude::*;

pyo3::import_exception!(cofield.linalg._errors, NotPositiveDefiniteError);
pyo3::import_exception!(numpy.linalg, LinAlgError);

type Vector<'py, T> = Bound<'py, PyArray1<T>>;

/// The Python exception for an error of the core.
pub fn raise(error: Error) -> PyErr {
    match error {
        Error::NotPositiveDefinite { index } => NotPositiveDefiniteError::new_err(index),
        Error::NotFactored => LinAlgError::new_err(error.to_string()),
        Error::OutOfMemory { .. } => PyMemoryError::new_err(error.to_string()),
        Error::WrongKind(_) => PyTypeError::new_err(error.to_string()),
        _ => PyValueError::new_err(error.to_string()),
    }
}

/// The array, if it is a contiguous vector of exactly this type.
fn vector<'py, T: Element>(array: &Bound<'py, PyAny>) -> Option<PyReadonlyArray1<'py, T>> {
    array
        .cast::<PyArray1<T>>()
        .ok()?
        .try_readonly()
        .ok()
        .filter(|array| array.as_slice().is_ok())
}

/// Evaluates to `Some($body)` with both index arrays as slices, if both are int32 or both are int64.
macro_rules! with_indices {
    ($starts:ident, $rows:ident => $body:expr) => {
        with_indices!(i32, $starts, $rows => $body).or_else(|| with_indices!(i64, $starts, $rows => $body))
    };
    ($type:ty, $starts:ident, $rows:ident => $body:expr) => {
        (|| {
            let arrays = (vector::<$type>($starts)?, vector::<$type>($rows)?);
            let ($starts, $rows) = (arrays.0.as_slice().ok()?, arrays.1.as_slice().ok()?);
            Some($body)
        })()
    };
}

fn indexed<T>(outcome: Option<cofield_core::Result<T>>) -> PyResult<T> {
    let wrong_type =
        || PyTypeError::new_err("index arrays must be contiguous, and both int32 or both int64");
    outcome.ok_or_else(wrong_type)?.map_err(raise)
}

fn pattern(indptr: &Bound<'_, PyAny>, indices: &Bound<'_, PyAny>) -> PyResult<Pattern> {
    let py = indptr.py();
    indexed(with_indices!(indptr, indices => py.detach(|| Pattern::new(indptr, indices))))
}

fn part(triangle: Option<&str>) -> PyResult<Part> {
    match triangle {
        None => Ok(Part::Whole),
        Some("lower") => Ok(Part::Lower),
        Some("upper") => Ok(Part::Upper),
        Some(other) => Err(PyValueError::new_err(format!("unknown triangle {other:?}"))),
    }
}

fn ordering(choice: &Bound<'_, PyAny>) -> PyResult<Ordering> {
    if let Some(order) = vector::<u32>(choice) {
        return Ok(Ordering::Given(order.to_vec()?));
    }
    match choice.extract()? {
        "quick" => Ok(Ordering::Quick),
        "thorough" => Ok(Ordering::Thorough),
        "degree" => Ok(Ordering::MinimumDegree),
        "dissection" => Ok(Ordering::NestedDissection),
        other => Err(PyValueError::new_err(format!("unknown ordering {other:?}"))),
    }
}

fn storage(c_contiguous: bool) -> Storage {
    if c_contiguous {
        Storage::ByRows
    } else {
        Storage::ByColumns
    }
}

#[pyclass(
    name = "Operation",
    module = "cofield._core",
    frozen,
    eq,
    from_py_object
)]
#[derive(Clone, Copy, PartialEq)]
enum PyOperation {
    Solve,
    SolveRoot,
    SolveRootT,
    RootDot,
    RootTDot,
}

impl From<PyOperation> for Operation {
    fn from(operation: PyOperation) -> Operation {
        match operation {
            PyOperation::Solve => Operation::Solve,
            PyOperation::SolveRoot => Operation::SolveRoot,
            PyOperation::SolveRootT => Operation::SolveRootT,
            PyOperation::RootDot => Operation::RootDot,
            PyOperation::RootTDot => Operation::RootTDot,
        }
    }
}

/// What a Python factor holds as `_native`. Never wait for the GIL while holding one of its guards.
#[pyclass(name = "Factor", module = "cofield._core", frozen)]
pub struct PyFactor(RwLock<Factor>);

impl PyFactor {
    pub fn read(&self) -> RwLockReadGuard<'_, Factor> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn write(&self) -> RwLockWriteGuard<'_, Factor> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }

    fn new(
        py: Python<'_>,
        build: impl FnOnce() -> cofield_core::Result<Factor> + Send,
    ) -> PyResult<Self> {
        detached(py, build).map(|factor| PyFactor(RwLock::new(factor)))
    }
}

fn detached<T: Send>(
    py: Python<'_>,
    work: impl FnOnce() -> cofield_core::Result<T> + Send,
) -> PyResult<T> {
    py.detach(work).map_err(raise)
}

#[pymethods]
impl PyFactor {
    #[staticmethod]
    fn dense(py: Python<'_>, n: usize) -> PyResult<Self> {
        Self::new(py, || Factor::dense(n))
    }

    #[staticmethod]
    #[pyo3(signature = (indptr, indices, triangle, order, constraints=0))]
    fn analyse(
        indptr: &Bound<'_, PyAny>,
        indices: &Bound<'_, PyAny>,
        triangle: Option<&str>,
        order: &Bound<'_, PyAny>,
        constraints: usize,
    ) -> PyResult<Self> {
        let (pattern, part, ordering) =
            (pattern(indptr, indices)?, part(triangle)?, ordering(order)?);
        Self::new(indptr.py(), || {
            Factor::analyse_bordered(pattern, part, &ordering, constraints)
        })
    }

    fn copy(&self, py: Python<'_>) -> PyResult<Self> {
        Self::new(py, || self.read().try_clone())
    }

    fn invalidate(&self, py: Python<'_>) {
        py.detach(|| self.write().invalidate());
    }

    fn refactor_dense(
        &self,
        matrix: PyReadonlyArray2<'_, f64>,
        triangle: Option<&str>,
    ) -> PyResult<()> {
        let (values, storage, part) = (
            matrix.as_slice()?,
            storage(matrix.is_c_contiguous()),
            part(triangle)?,
        );
        detached(matrix.py(), || {
            self.write().refactor_dense(values, storage, part)
        })
    }

    /// Returns false, having done nothing, unless `data` is a contiguous float64 vector.
    fn refactor_values(&self, data: &Bound<'_, PyAny>) -> PyResult<bool> {
        let Some(array) = vector::<f64>(data) else {
            return Ok(false);
        };
        let values = array.as_slice()?;
        detached(data.py(), || {
            self.write().refactor_symmetric(values).map(|()| true)
        })
    }

    /// Returns false, having done nothing, unless the arrays can be read as they are and have the pattern.
    fn refactor_if_same(
        &self,
        indptr: &Bound<'_, PyAny>,
        indices: &Bound<'_, PyAny>,
        data: &Bound<'_, PyAny>,
    ) -> PyResult<bool> {
        let Some(array) = vector::<f64>(data) else {
            return Ok(false);
        };
        let values = array.as_slice()?;
        with_indices!(indptr, indices => detached(data.py(), || {
            let mut factor = self.write();
            let same = factor.pattern()?.matches(indptr, indices);
            if same { factor.refactor(values).map(|()| true) } else { Ok(false) }
        }))
        .unwrap_or(Ok(false))
    }

    fn refactor_subset(
        &self,
        indptr: &Bound<'_, PyAny>,
        indices: &Bound<'_, PyAny>,
        data: PyReadonlyArray1<'_, f64>,
    ) -> PyResult<()> {
        let (subset, values) = (pattern(indptr, indices)?, data.as_slice()?);
        detached(data.py(), || {
            let mut factor = self.write();
            let embedded = factor.pattern()?.embed(&subset, values)?;
            factor.refactor(&embedded)
        })
    }

    fn work(&self) -> (f64, usize) {
        self.read().work()
    }

    fn logdet(&self, py: Python<'_>) -> PyResult<f64> {
        detached(py, || self.read().logdet())
    }

    /// Overwrites a contiguous vector or matrix.
    fn apply(&self, operation: PyOperation, mut x: PyReadwriteArrayDyn<'_, f64>) -> PyResult<()> {
        let (py, storage) = (x.py(), storage(x.is_c_contiguous()));
        let columns = x.shape().get(1).copied().unwrap_or(1);
        let x = x.as_slice_mut()?;
        detached(py, || {
            self.read().apply(operation.into(), x, columns, storage)
        })
    }

    /// A new vector, or None unless `b` is a plain contiguous float64 vector of length `n`.
    fn apply_to_vector<'py>(
        &self,
        operation: PyOperation,
        b: &Bound<'py, PyAny>,
        n: usize,
    ) -> PyResult<Option<Vector<'py, f64>>> {
        let plain = b
            .cast_exact::<PyArray1<f64>>()
            .ok()
            .filter(|b| b.len() == n);
        let Some(mut x) = plain.and_then(|b| b.to_vec().ok()) else {
            return Ok(None);
        };
        detached(b.py(), || {
            self.read()
                .apply(operation.into(), &mut x, 1, Storage::ByRows)
        })?;
        Ok(Some(x.into_pyarray(b.py())))
    }

    fn variances<'py>(&self, py: Python<'py>) -> PyResult<Vector<'py, f64>> {
        Ok(detached(py, || self.read().variances())?.into_pyarray(py))
    }

    fn selected_inverse<'py>(&self, py: Python<'py>) -> PyResult<Vector<'py, f64>> {
        Ok(detached(py, || self.read().selected_inverse())?.into_pyarray(py))
    }

    fn draw_adjoint<'py>(
        &self,
        z: PyReadonlyArray1<'py, f64>,
        slope: PyReadonlyArray1<'py, f64>,
    ) -> PyResult<Vector<'py, f64>> {
        let (py, z, slope) = (z.py(), z.as_slice()?, slope.as_slice()?);
        Ok(detached(py, || self.read().draw_adjoint(z, slope))?.into_pyarray(py))
    }

    /// `indptr` and `indices`.
    fn pattern<'py>(&self, py: Python<'py>) -> PyResult<(Vector<'py, i32>, Vector<'py, i32>)> {
        let signed = |values: &[u32]| values.iter().map(|&value| value as i32).collect::<Vec<_>>();
        let (starts, rows) = detached(py, || {
            self.read()
                .pattern()
                .map(|p| (signed(p.starts()), signed(p.rows())))
        })?;
        Ok((starts.into_pyarray(py), rows.into_pyarray(py)))
    }

    fn order<'py>(&self, py: Python<'py>) -> Vector<'py, u32> {
        py.detach(|| self.read().order().to_vec()).into_pyarray(py)
    }

    /// The rows, columns and values of R.
    fn root<'py>(
        &self,
        py: Python<'py>,
    ) -> PyResult<(Vector<'py, i32>, Vector<'py, i32>, Vector<'py, f64>)> {
        let (mut rows, mut columns, mut values) = (Vec::new(), Vec::new(), Vec::new());
        detached(py, || {
            self.read().visit_root(|row, column, value| {
                rows.push(row as i32);
                columns.push(column as i32);
                values.push(value);
            })
        })?;
        Ok((
            rows.into_pyarray(py),
            columns.into_pyarray(py),
            values.into_pyarray(py),
        ))
    }

    /// None if the factor holds no matrix.
    fn numbers<'py>(&self, py: Python<'py>) -> Option<Vector<'py, f64>> {
        Some(
            py.detach(|| self.read().numbers().map(<[f64]>::to_vec))
                .ok()?
                .into_pyarray(py),
        )
    }

    fn restore(&self, numbers: PyReadonlyArray1<'_, f64>) -> PyResult<()> {
        let values = numbers.as_slice()?;
        detached(numbers.py(), || self.write().restore(values))
    }
}

#[pyfunction]
fn check_indices(
    major: usize,
    minor: usize,
    indptr: &Bound<'_, PyAny>,
    indices: &Bound<'_, PyAny>,
) -> PyResult<bool> {
    indexed(
        with_indices!(indptr, indices => cofield_core::check_indices(major, minor, indptr, indices)),
    )
}

#[pyfunction]
fn set_threads(count: usize) {
    cofield_core::threads::set_threads(count);
}

/// The number of threads that the core uses.
#[pyfunction]
fn get_threads() -> usize {
    cofield_core::threads::threads()
}

/// Lets a loop's working arrays use the same pages each time round.
#[pyfunction]
fn keep_working_pages() {
    cofield_core::keep_working_pages();
}

/// Returns to the system the memory that the process has freed.
#[pyfunction]
fn release_freed() {
    cofield_core::release_freed();
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<PyFactor>()?;
    module.add_class::<PyOperation>()?;
    module.add_function(wrap_pyfunction!(check_indices, module)?)?;
    module.add_function(wrap_pyfunction!(keep_working_pages, module)?)?;
    module.add_function(wrap_pyfunction!(release_freed, module)?)?;
    module.add_function(wrap_pyfunction!(set_threads, module)?)?;
    module.add_function(wrap_pyfunction!(get_threads, module)?)
}
