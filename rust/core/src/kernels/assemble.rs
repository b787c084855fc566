//! Moves numbers between a front and its children.
//!
//! `places` gives the row of the parent's front for each row of a child's update, in increasing order.
//! Padding repeats the last place.
#![allow(clippy::needless_range_loop)] // Indices mirror the algebra, and unroll.

use std::ops::Range;

use super::simd::{Lanes, with_lanes};
use super::{Shape, Tile, triangle};
use crate::memory::Shared;
use crate::threads::Team;

/// Where a row starts among the numbers of a triangle. Column j is 4 j further on.
#[inline(always)]
pub fn triangle_row(row: u32) -> usize {
    16 * triangle(row as usize / 4) + row as usize % 4
}

/// Where a row starts among the numbers of a square of `bands` bands. Column j is 4 j further on.
#[inline(always)]
pub fn square_row(row: u32, bands: usize) -> usize {
    16 * bands * (row as usize / 4) + row as usize % 4
}

/// front[places, places] += update, for the given bands of the update.
///
/// # Safety
/// The places are in increasing order and inside the front, and no other thread uses their rows.
#[inline]
pub unsafe fn extend_add(
    front: Shared<f64>,
    update: &[Tile],
    places: &[[u32; 4]],
    bands: Range<usize>,
) {
    for p in bands {
        let band = &update[triangle(p)..][..p + 1];
        let own = places[p];
        let rows = [
            triangle_row(own[0]),
            triangle_row(own[1]),
            triangle_row(own[2]),
            triangle_row(own[3]),
        ];
        // SAFETY: no column's place exceeds its row's, so each target is inside the triangle.
        unsafe {
            for (tile, columns) in band[..p].iter().zip(places) {
                for c in 0..4 {
                    let column = 4 * columns[c] as usize;
                    for r in 0..4 {
                        *front.at(rows[r] + column) += tile[c][r];
                    }
                }
            }
            for c in 0..4 {
                for r in c..4 {
                    *front.at(rows[r] + 4 * own[c] as usize) += band[p][c][r];
                }
            }
        }
    }
}

/// update = square[places, places], for the given bands of the update.
///
/// # Safety
/// The places are inside the square, `update` has a band for each four, and no other thread uses those bands.
#[inline]
pub unsafe fn extract(
    square: &[f64],
    size: usize,
    update: Shared<Tile>,
    places: &[[u32; 4]],
    bands: Range<usize>,
) {
    for p in bands {
        let rows = places[p].map(|row| square_row(row, size));
        // SAFETY: the caller's contract.
        unsafe {
            for (tile, columns) in update.part_mut(triangle(p), p + 1).iter_mut().zip(places) {
                for c in 0..4 {
                    for r in 0..4 {
                        tile[c][r] = *square.get_unchecked(rows[r] + 4 * columns[c] as usize);
                    }
                }
            }
        }
    }
}

/// Copies the pivot columns of a front into its panel of L.
#[inline]
pub fn store_panel(front: &[Tile], shape: Shape, panel: &mut [Tile], team: Team) {
    assert!(panel.len() == shape.panel());
    let team = team.at_most(16 * panel.len());
    let panel = Shared::new(panel);
    team.split(0..shape.bands(), |bands| {
        with_lanes!(V => for p in bands {
            let band = &front[triangle(p)..][..shape.pivots.min(p + 1)];
            // SAFETY: each band has its own part of the panel, whose size was checked.
            let target = unsafe { panel.part_mut(shape.panel_band(p), band.len()) };
            if let ([to], [from]) = (&mut *target, band) {
                *to = V::tile(V::load_tile(from));
            } else {
                target.copy_from_slice(band);
            }
        })
    });
}
