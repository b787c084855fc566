//! Bindings for the samplers' inner loops.

use cofield_core::sampling::{self, Lookup, Transport};
use numpy::prelude::*;
use numpy::{
    PyArray1, PyArray2, PyReadonlyArray1, PyReadonlyArray2, PyReadwriteArray1, PyReadwriteArray2,
};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

type Vector<'py, T = f64> = PyReadonlyArray1<'py, T>;
type Matrix<'py> = PyReadonlyArray2<'py, f64>;
type NewVector<'py> = Bound<'py, PyArray1<f64>>;
type NewMatrix<'py> = Bound<'py, PyArray2<f64>>;

pub(crate) fn require(condition: bool) -> PyResult<()> {
    condition
        .then_some(())
        .ok_or_else(|| PyValueError::new_err("the arrays' shapes, layouts or indices do not agree"))
}

pub(crate) fn row_major<'a>(matrix: &'a Matrix<'_>) -> PyResult<&'a [f64]> {
    require(matrix.is_c_contiguous())?;
    Ok(matrix.as_slice()?)
}

/// Releases the GIL unless the work is too brief to repay taking it back.
pub(crate) fn detached<R: Send>(
    py: Python<'_>,
    entries: usize,
    work: impl FnOnce() -> R + Send,
) -> R {
    if entries > 4096 {
        py.detach(work)
    } else {
        work()
    }
}

#[pyfunction]
fn scatter_add(
    mut out: PyReadwriteArray1<'_, f64>,
    targets: Vector<'_, u32>,
    values: Vector<'_>,
) -> PyResult<()> {
    let py = out.py();
    let (out, targets, values) = (out.as_slice_mut()?, targets.as_slice()?, values.as_slice()?);
    require(targets.len() == values.len())?;
    detached(py, values.len(), || {
        sampling::scatter_add(out, targets, values)
    });
    Ok(())
}

#[pyfunction]
fn sparse_products<'py>(
    rows: Vector<'py, u32>,
    columns: Vector<'py, u32>,
    values: Vector<'py>,
    x: Vector<'py>,
) -> PyResult<(NewVector<'py>, NewVector<'py>)> {
    let (py, rows, columns, values, x) = (
        x.py(),
        rows.as_slice()?,
        columns.as_slice()?,
        values.as_slice()?,
        x.as_slice()?,
    );
    require(rows.len() == values.len() && columns.len() == values.len())?;
    let (scaled, products) = detached(py, values.len() / 16, || {
        sampling::sparse_products(rows, columns, values, x)
    });
    Ok((scaled.into_pyarray(py), products.into_pyarray(py)))
}

#[pyfunction]
fn sampled_product<'py>(
    left: Matrix<'py>,
    right: Matrix<'py>,
    rows: Vector<'py, u32>,
    columns: Vector<'py, u32>,
) -> PyResult<NewVector<'py>> {
    let (py, width, ends) = (
        left.py(),
        left.shape()[1],
        [rows.as_slice()?, columns.as_slice()?],
    );
    require(right.shape()[1] == width && ends[0].len() == ends[1].len())?;
    let factors = [row_major(&left)?, row_major(&right)?];
    let entries = detached(py, ends[0].len() * width / 8, || {
        sampling::sampled_product(factors, width, ends)
    });
    Ok(entries.into_pyarray(py))
}

#[pyfunction]
fn second_moments<'py>(
    covariances: Vector<'py>,
    places: Vector<'py, u32>,
    rows: Vector<'py, u32>,
    columns: Vector<'py, u32>,
    vectors: Matrix<'py>,
    signs: Vector<'py>,
) -> PyResult<NewVector<'py>> {
    let (py, covariances, signs) = (signs.py(), covariances.as_slice()?, signs.as_slice()?);
    let (places, ends) = (places.as_slice()?, [rows.as_slice()?, columns.as_slice()?]);
    require(ends.iter().all(|end| end.len() == places.len()) && vectors.shape()[1] == signs.len())?;
    let vectors = row_major(&vectors)?;
    let moments = detached(py, places.len(), || {
        sampling::second_moments(covariances, places, ends, vectors, signs)
    });
    Ok(moments.into_pyarray(py))
}

type Kernel<'py> = (Matrix<'py>, Vector<'py, isize>, Vector<'py, isize>);

fn lookups<'a>(
    kernels: &'a [Kernel<'_>],
    height: usize,
    width: usize,
) -> PyResult<Vec<Lookup<'a>>> {
    let fits = |index: &[isize], length, bound| {
        require(index.len() == length && index.iter().all(|&i| (i as usize) < bound))
    };
    let mut lookups = Vec::new();
    for (table, rows, columns) in kernels {
        let (rows, columns) = (rows.as_slice()?, columns.as_slice()?);
        fits(rows, height, table.shape()[0])?;
        fits(columns, width, table.shape()[1])?;
        lookups.push(Lookup {
            table: row_major(table)?,
            width: table.shape()[1],
            rows,
            columns,
        });
    }
    Ok(lookups)
}

#[pyfunction]
fn pull_back_term<'py>(
    weights: Matrix<'py>,
    kernels: Vec<Kernel<'py>>,
    left: Matrix<'py>,
) -> PyResult<(NewMatrix<'py>, Vec<NewMatrix<'py>>)> {
    let (py, size, rank) = (left.py(), left.shape()[0], left.shape()[1]);
    require(weights.shape() == [size, size])?;
    let (lookups, weights, left) = (
        lookups(&kernels, size, size)?,
        row_major(&weights)?,
        row_major(&left)?,
    );
    let (slopes, tables) = detached(py, weights.len(), || {
        sampling::pull_back_term(weights, &lookups, left, rank)
    });
    let shaped = |(table, kernel): (Vec<f64>, &Kernel)| {
        table
            .into_pyarray(py)
            .reshape([kernel.0.shape()[0], kernel.0.shape()[1]])
    };
    Ok((
        slopes.into_pyarray(py).reshape([size, rank])?,
        tables
            .into_iter()
            .zip(&kernels)
            .map(shaped)
            .collect::<PyResult<_>>()?,
    ))
}

#[pyfunction]
fn add_term<'py>(
    mut out: PyReadwriteArray2<'py, f64>,
    kernels: Vec<Kernel<'py>>,
    left: Matrix<'py>,
    right: Matrix<'py>,
    lower: bool,
) -> PyResult<()> {
    let (py, height, width, rank) = (out.py(), left.shape()[0], right.shape()[0], left.shape()[1]);
    require(out.shape() == [height, width] && out.is_c_contiguous() && right.shape()[1] == rank)?;
    require(!lower || height == width)?;
    let lookups = lookups(&kernels, height, width)?;
    let (out, left, right) = (out.as_slice_mut()?, row_major(&left)?, row_major(&right)?);
    detached(py, out.len(), || {
        sampling::add_term(out, &lookups, left, right, rank, lower)
    });
    Ok(())
}

fn transport(parameters: &[f64], dimension: usize) -> PyResult<Transport<'_>> {
    Transport::new(parameters, dimension)
        .ok_or_else(|| PyValueError::new_err("the map has the wrong number of parameters"))
}

#[pyfunction]
fn transport_color<'py>(
    parameters: Vector<'py>,
    white: Vector<'py>,
) -> PyResult<(NewVector<'py>, f64)> {
    let mut point = white.as_array().to_vec();
    let log_jacobian = transport(parameters.as_slice()?, point.len())?.color(&mut point);
    Ok((point.into_pyarray(white.py()), log_jacobian))
}

#[pyfunction]
fn transport_whiten<'py>(
    parameters: Vector<'py>,
    points: Matrix<'py>,
) -> PyResult<(NewMatrix<'py>, NewVector<'py>, NewMatrix<'py>)> {
    let (py, count, dimension, size) = (
        points.py(),
        points.shape()[0],
        points.shape()[1],
        parameters.len(),
    );
    require(dimension > 0)?;
    let map = transport(parameters.as_slice()?, dimension)?;
    let (mut white, mut scores) = (row_major(&points)?.to_vec(), vec![0.0; count * size]);
    let rows = white
        .chunks_exact_mut(dimension)
        .zip(scores.chunks_exact_mut(size));
    let log_jacobians: Vec<f64> = py.detach(|| {
        rows.map(|(point, score)| map.whiten(point, score))
            .collect()
    });
    Ok((
        white.into_pyarray(py).reshape([count, dimension])?,
        log_jacobians.into_pyarray(py),
        scores.into_pyarray(py).reshape([count, size])?,
    ))
}

#[pyfunction]
fn sweep_orthant<'py>(
    y: Vector<'py>,
    gradient: Vector<'py>,
    precision: Matrix<'py>,
    signs: Vector<'py>,
    sweeps: usize,
    mut seed: u64,
) -> PyResult<NewVector<'py>> {
    let (py, precision, signs) = (y.py(), row_major(&precision)?, signs.as_slice()?);
    let (mut y, mut gradient) = (y.to_vec()?, gradient.to_vec()?);
    require(
        gradient.len() == y.len() && signs.len() == y.len() && precision.len() == y.len() * y.len(),
    )?;
    // SplitMix64 (Steele, Lea and Flood 2014), seeded afresh from the chain's generator at each call.
    let mut uniform = move || {
        seed = seed.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let z = (seed ^ (seed >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let z = (z ^ (z >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((z ^ (z >> 31)) >> 11) as f64 / (1u64 << 53) as f64
    };
    py.detach(|| {
        (0..sweeps).for_each(|_| {
            sampling::sweep_orthant(&mut y, &mut gradient, precision, signs, &mut uniform)
        })
    });
    Ok(y.into_pyarray(py))
}

#[pyfunction]
fn orthant_quantiles<'py>(
    mean: Vector<'py>,
    upper: Matrix<'py>,
    signs: Vector<'py>,
    levels: Vector<'py>,
) -> PyResult<NewVector<'py>> {
    let (py, upper) = (mean.py(), row_major(&upper)?);
    let (mean, signs, levels) = (mean.as_slice()?, signs.as_slice()?, levels.as_slice()?);
    require(
        signs.len() == mean.len() && levels.len() == mean.len() && upper.len() == mean.len().pow(2),
    )?;
    Ok(sampling::orthant_quantiles(mean, upper, signs, levels).into_pyarray(py))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(scatter_add, module)?)?;
    module.add_function(wrap_pyfunction!(sparse_products, module)?)?;
    module.add_function(wrap_pyfunction!(sampled_product, module)?)?;
    module.add_function(wrap_pyfunction!(second_moments, module)?)?;
    module.add_function(wrap_pyfunction!(add_term, module)?)?;
    module.add_function(wrap_pyfunction!(pull_back_term, module)?)?;
    module.add_function(wrap_pyfunction!(transport_color, module)?)?;
    module.add_function(wrap_pyfunction!(transport_whiten, module)?)?;
    module.add_function(wrap_pyfunction!(orthant_quantiles, module)?)?;
    module.add_function(wrap_pyfunction!(sweep_orthant, module)?)
}
