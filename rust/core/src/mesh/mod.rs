//! Planar triangle meshes: building them, finding points in them, and their Voronoi areas.
//!
//! Indices out of range panic; callers check them.

mod locate;
mod triangulate;
mod voronoi;

pub use locate::locate;
pub use triangulate::{Quality, triangulate};
pub use voronoi::voronoi_areas;

pub type Point = [f64; 2];
pub type Triangle = [usize; 3];

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum MeshError {
    #[error("a coordinate is not finite, or is too large or too small to triangulate")]
    Coordinate,
    #[error("two points coincide")]
    Coincident,
    #[error("the outline crosses itself or a hole")]
    Crossing { near: usize },
    #[error("refinement needs more than {0} new vertices")]
    TooFine(usize),
}

fn minus(a: Point, b: Point) -> Point {
    [a[0] - b[0], a[1] - b[1]]
}

fn cross(a: Point, b: Point) -> f64 {
    a[0] * b[1] - a[1] * b[0]
}

fn dot(a: Point, b: Point) -> f64 {
    a[0] * b[0] + a[1] * b[1]
}

/// The points in spade's type, which admits neither NaN nor magnitudes that would overflow its predicates.
fn spade_points(points: &[Point]) -> Vec<spade::Point2<f64>> {
    points
        .iter()
        .map(|&point| spade::mitigate_underflow(point.into()))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const SQUARE: [Point; 4] = [[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]];
    const HALVES: [Triangle; 2] = [[0, 1, 2], [0, 3, 2]];

    #[test]
    fn corners_share_a_square_equally() {
        for area in voronoi_areas(&SQUARE, &HALVES).unwrap() {
            assert!((area - 0.25).abs() < 1e-15);
        }
    }

    #[test]
    fn sites_are_found_in_either_orientation() {
        let found: Vec<_> = locate(&SQUARE, &HALVES, &[[0.25, 0.5], [1.5, 0.5]], 1e-9).collect();
        assert_eq!(found, [Some((1, [0.5, 0.25, 0.25])), None]);
    }

    #[test]
    fn a_crossed_outline_is_refused() {
        let result = triangulate(
            &SQUARE,
            &[[0, 2], [2, 1], [1, 3], [3, 0]],
            Quality::default(),
        );
        assert!(matches!(result, Err(MeshError::Crossing { .. })));
    }
}
