//! The areas of Voronoi cells cut to a mesh.
//!
//! The usual circumcentre formula needs a Delaunay mesh with no obtuse angle facing its boundary. Clipping
//! each triangle by the cells that reach it is exact, and positive, for every mesh.

use spade::handles::FixedVertexHandle;
use spade::{DelaunayTriangulation, Triangulation};

use super::{MeshError, Point, Triangle, cross, dot, minus, spade_points};

/// For each vertex, the area of the part of the mesh that is nearer to it than to any other vertex.
pub fn voronoi_areas(vertices: &[Point], triangles: &[Triangle]) -> Result<Vec<f64>, MeshError> {
    let delaunay = DelaunayTriangulation::<_>::bulk_load_stable(spade_points(vertices))
        .map_err(|_| MeshError::Coordinate)?;
    if delaunay.num_vertices() != vertices.len() {
        return Err(MeshError::Coincident);
    }
    let neighbours = |vertex| {
        let edges = delaunay
            .vertex(FixedVertexHandle::from_index(vertex))
            .out_edges();
        edges.map(|edge| edge.to().fix().index())
    };
    let mut areas = vec![0.0; vertices.len()];
    let mut last_visit = vec![usize::MAX; vertices.len()];
    let (mut pending, mut polygon, mut clipped) = (Vec::new(), Vec::new(), Vec::new());
    for (index, triangle) in triangles.iter().enumerate() {
        // The cells that meet a triangle are connected, and include those of its corners.
        pending.extend(triangle);
        while let Some(vertex) = pending.pop() {
            if std::mem::replace(&mut last_visit[vertex], index) == index {
                continue;
            }
            let centre = vertices[vertex];
            polygon.clear();
            polygon.extend(triangle.map(|corner| minus(vertices[corner], centre)));
            for rival in neighbours(vertex) {
                keep_nearer_origin(&polygon, minus(vertices[rival], centre), &mut clipped);
                std::mem::swap(&mut polygon, &mut clipped);
            }
            if !polygon.is_empty() {
                areas[vertex] += sides(&polygon).map(|(p, q)| cross(p, q)).sum::<f64>().abs() / 2.0;
                pending.extend(neighbours(vertex));
            }
        }
    }
    Ok(areas)
}

/// Writes to `out` the part of a convex polygon where x · rival ≤ |rival|² / 2.
fn keep_nearer_origin(polygon: &[Point], rival: Point, out: &mut Vec<Point>) {
    out.clear();
    let excess = |x| dot(x, rival) - dot(rival, rival) / 2.0;
    for (p, q) in sides(polygon) {
        let (at_p, at_q) = (excess(p), excess(q));
        if at_p <= 0.0 {
            out.push(p);
        }
        if (at_p <= 0.0) != (at_q <= 0.0) {
            let t = at_p / (at_p - at_q);
            out.push([p[0] + t * (q[0] - p[0]), p[1] + t * (q[1] - p[1])]);
        }
    }
}

fn sides(polygon: &[Point]) -> impl Iterator<Item = (Point, Point)> {
    let next = polygon.iter().cycle().skip(1);
    polygon.iter().copied().zip(next.copied())
}
