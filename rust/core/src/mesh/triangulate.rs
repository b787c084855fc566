//! Constrained Delaunay triangulation with Ruppert's refinement, by spade.

use spade::{AngleLimit, ConstrainedDelaunayTriangulation, RefinementParameters, Triangulation};

use super::{MeshError, Point, Triangle, spade_points};

#[derive(Clone, Copy, Debug, Default)]
pub struct Quality {
    /// In degrees. Refinement is only known to end for bounds up to about 30.
    pub min_angle: f64,
    /// Smaller triangles are left alone, which ends the refinement of sharp corners.
    pub min_area: f64,
    /// With 0 the points are triangulated as they are.
    pub max_new_vertices: usize,
}

/// Counter-clockwise triangles that fill the region inside an odd number of the loops in `outline`.
///
/// The vertices are `points`, in order, and then the new ones. Those outside the region are in no triangle.
pub fn triangulate(
    points: &[Point],
    outline: &[[usize; 2]],
    quality: Quality,
) -> Result<(Vec<Point>, Vec<Triangle>), MeshError> {
    let mut crossing = None;
    let mut mesh = ConstrainedDelaunayTriangulation::<_>::try_bulk_load_cdt(
        spade_points(points),
        outline.to_vec(),
        |edge| crossing = Some(edge),
    )
    .map_err(|_| MeshError::Coordinate)?;
    if mesh.num_vertices() != points.len() {
        return Err(MeshError::Coincident);
    }
    if let Some([near, _]) = crossing {
        return Err(MeshError::Crossing { near });
    }
    let refined = mesh.refine(
        RefinementParameters::new()
            .exclude_outer_faces(true)
            .with_angle_limit(AngleLimit::from_deg(quality.min_angle))
            .with_min_required_area(quality.min_area)
            .with_max_additional_vertices(quality.max_new_vertices),
    );
    if !refined.refinement_complete && quality.max_new_vertices > 0 {
        return Err(MeshError::TooFine(quality.max_new_vertices));
    }
    let mut outside = vec![false; mesh.num_all_faces()];
    for face in refined.excluded_faces {
        outside[face.index()] = true;
    }
    let triangles = mesh
        .inner_faces()
        .filter(|face| !outside[face.fix().index()])
        .map(|face| face.vertices().map(|vertex| vertex.fix().index()))
        .collect();
    let vertices = mesh.vertices().map(|vertex| vertex.position().into());
    Ok((vertices.collect(), triangles))
}
