//! The triangle that holds each site, through an R-tree, which copes with any grading and with holes.

use std::ops::ControlFlow;

use rstar::primitives::{GeomWithData, Rectangle};
use rstar::{AABB, RTree};

use super::{Point, Triangle, cross, dot, minus};

/// Each site's triangle and barycentric coordinates, or `None` if it is over `slack` outside them all.
pub fn locate<'a>(
    vertices: &'a [Point],
    triangles: &'a [Triangle],
    sites: &'a [Point],
    slack: f64,
) -> impl Iterator<Item = Option<(usize, [f64; 3])>> + 'a {
    let boxes = triangles.iter().enumerate().map(|(index, triangle)| {
        let tight = AABB::from_points(&triangle.map(|vertex| vertices[vertex]));
        let (lower, upper) = (
            tight.lower().map(|x| x - slack),
            tight.upper().map(|x| x + slack),
        );
        GeomWithData::new(Rectangle::from_corners(lower, upper), index)
    });
    let tree = RTree::bulk_load(boxes.collect());
    sites.iter().map(move |&site| {
        let mut found = None;
        let _ = tree.locate_all_at_point_int(site, |candidate| {
            let corners = triangles[candidate.data].map(|vertex| minus(vertices[vertex], site));
            let Some((weights, inside)) = barycentric(corners, slack) else {
                return ControlFlow::Continue(());
            };
            found = Some((candidate.data, weights));
            if inside {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        });
        found
    })
}

/// The origin's weights on the corners, and whether it is inside without the help of `slack`.
fn barycentric([a, b, c]: [Point; 3], slack: f64) -> Option<([f64; 3], bool)> {
    let sides = [(b, c), (c, a), (a, b)];
    let orientation = cross(minus(b, a), minus(c, a)).signum();
    let areas = sides.map(|(p, q)| orientation * cross(p, q));
    for (area, (p, q)) in areas.into_iter().zip(sides) {
        // Twice the area that a side spans with the origin is its length times its distance.
        if area < 0.0 && area * area > slack * slack * dot(minus(p, q), minus(p, q)) {
            return None;
        }
    }
    let kept = areas.map(|area| area.max(0.0));
    let total: f64 = kept.iter().sum();
    Some((kept.map(|area| area / total), kept == areas))
}
