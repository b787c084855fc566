//! Bindings for triangle meshes. Arrays come in with one row for each point or triangle.

use cofield_core::mesh::{self, MeshError, Point, Quality};
use numpy::{IntoPyArray, PyArray1, PyArray2, PyArrayMethods, PyReadonlyArray2};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

type Matrix<'py, T> = Bound<'py, PyArray2<T>>;

#[pyfunction]
fn mesh_triangulate<'py>(
    py: Python<'py>,
    points: PyReadonlyArray2<f64>,
    outline: PyReadonlyArray2<i64>,
    min_angle: f64,
    min_area: f64,
    max_new_vertices: usize,
) -> PyResult<(Matrix<'py, f64>, Matrix<'py, i64>)> {
    let points = point_rows(&points)?;
    let outline = index_rows(&outline, points.len())?;
    let quality = Quality {
        min_angle,
        min_area,
        max_new_vertices,
    };
    let (vertices, triangles) = py
        .detach(|| mesh::triangulate(&points, &outline, quality))
        .map_err(raise)?;
    let triangles = triangles
        .iter()
        .map(|corners| corners.map(|corner| corner as i64));
    Ok((matrix(py, vertices)?, matrix(py, triangles.collect())?))
}

#[pyfunction]
fn mesh_locate<'py>(
    py: Python<'py>,
    vertices: PyReadonlyArray2<f64>,
    triangles: PyReadonlyArray2<i64>,
    sites: PyReadonlyArray2<f64>,
    slack: f64,
) -> PyResult<(Bound<'py, PyArray1<i64>>, Matrix<'py, f64>)> {
    let (vertices, sites) = (point_rows(&vertices)?, point_rows(&sites)?);
    let triangles = index_rows(&triangles, vertices.len())?;
    let (found, weights): (Vec<_>, Vec<_>) = py.detach(|| {
        mesh::locate(&vertices, &triangles, &sites, slack)
            .map(|hit| {
                hit.map_or((-1, [0.0; 3]), |(triangle, weights)| {
                    (triangle as i64, weights)
                })
            })
            .unzip()
    });
    Ok((found.into_pyarray(py), matrix(py, weights)?))
}

#[pyfunction]
fn mesh_voronoi_areas<'py>(
    py: Python<'py>,
    vertices: PyReadonlyArray2<f64>,
    triangles: PyReadonlyArray2<i64>,
) -> PyResult<Bound<'py, PyArray1<f64>>> {
    let vertices = point_rows(&vertices)?;
    let triangles = index_rows(&triangles, vertices.len())?;
    let areas = py
        .detach(|| mesh::voronoi_areas(&vertices, &triangles))
        .map_err(raise)?;
    Ok(areas.into_pyarray(py))
}

fn point_rows(array: &PyReadonlyArray2<f64>) -> PyResult<Vec<Point>> {
    let array = array.as_array();
    if array.ncols() != 2 || !array.iter().all(|x| x.is_finite()) {
        return Err(PyValueError::new_err(
            "expected two columns of finite coordinates",
        ));
    }
    Ok(array.outer_iter().map(|row| [row[0], row[1]]).collect())
}

fn index_rows<const N: usize>(
    array: &PyReadonlyArray2<i64>,
    n: usize,
) -> PyResult<Vec<[usize; N]>> {
    let array = array.as_array();
    if array.ncols() != N || !array.iter().all(|index| (0..n as i64).contains(index)) {
        return Err(PyValueError::new_err(format!(
            "expected {N} columns of indices below {n}"
        )));
    }
    Ok(array
        .outer_iter()
        .map(|row| std::array::from_fn(|k| row[k] as usize))
        .collect())
}

fn matrix<T: numpy::Element, const N: usize>(
    py: Python<'_>,
    rows: Vec<[T; N]>,
) -> PyResult<Matrix<'_, T>> {
    let shape = [rows.len(), N];
    rows.into_flattened().into_pyarray(py).reshape(shape)
}

/// A crossing carries a point of the offending segment as its second argument.
fn raise(error: MeshError) -> PyErr {
    match error {
        MeshError::Crossing { near } => PyValueError::new_err((error.to_string(), near)),
        _ => PyValueError::new_err(error.to_string()),
    }
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(mesh_triangulate, module)?)?;
    module.add_function(wrap_pyfunction!(mesh_locate, module)?)?;
    module.add_function(wrap_pyfunction!(mesh_voronoi_areas, module)?)
}
