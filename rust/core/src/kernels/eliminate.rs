//! Partial Cholesky factorisation of a triangle: L₁₁L₁₁ᵀ = F₁₁, L₂₁ = F₂₁L₁₁⁻ᵀ and U = F₂₂ − L₂₁L₂₁ᵀ.

use std::ops::Range;

use super::simd::{Lanes, with_lanes};
use super::tile::{self, in_threes};
use super::{Shape, Tile, triangle};
use crate::memory::Shared;
use crate::threads::Team;

/// Tile columns eliminated at once: three bands of this width stay in the first-level cache.
const BLOCK: usize = 40;
/// Bands of that width that stay in the second-level cache.
const PANEL: usize = 48;

/// Overwrites the pivot columns of `front` with L and writes U to `update`. There is one floor for each true
/// pivot column. Fails with the first column whose pivot does not exceed its floor.
#[inline]
pub fn eliminate(
    front: &mut [Tile],
    shape: Shape,
    floors: &[f64],
    update: &mut [Tile],
    team: Team,
) -> Result<(), usize> {
    let (pivots, bands) = (shape.pivots, shape.bands());
    assert!(front.len() == triangle(bands) && update.len() == triangle(shape.below));
    assert!(floors.len().div_ceil(4) == pivots);
    let front = Triangle {
        tiles: Shared::new(front),
        corner: 0,
    };
    let update = Triangle {
        tiles: Shared::new(update),
        corner: pivots,
    };
    let mut start = 0;
    while start < pivots {
        // The last two blocks share what is left, so that neither is thin.
        let left = pivots - start;
        let end = start
            + if left <= BLOCK {
                left
            } else {
                BLOCK.min(left.div_ceil(2))
            };
        let (width, rest) = (end - start, bands - end);
        let target = if end == pivots { update } else { front };
        let team = team.at_most(9 * width * triangle(rest));
        // SAFETY: all bands are below `bands`, whose triangle the sizes were checked against. Each task
        // writes its own bands, and reads from others only columns that earlier steps have finished.
        unsafe {
            if team == Team::SOLO && rest <= PANEL {
                factor_columns(front, start..end, bands, floors)?;
            } else {
                factor_columns(front, start..end, end, floors)?;
                team.split(end..bands, |rows| divide_rows(front, start..end, rows));
            }
            team.split(end..bands, |rows| {
                update_rows(front, target, start..end, rows)
            });
        }
        start = end;
    }
    Ok(())
}

/// The bands and tile columns from `corner` on.
#[derive(Clone, Copy)]
struct Triangle {
    tiles: Shared<Tile>,
    corner: usize,
}

impl Triangle {
    /// # Safety
    /// The tile exists and nothing else uses it.
    #[inline(always)]
    unsafe fn at<'a>(self, band: usize, column: usize) -> &'a mut Tile {
        // SAFETY: the caller's contract.
        unsafe {
            self.tiles
                .at(triangle(band - self.corner) + column - self.corner)
        }
    }

    /// # Safety
    /// The corner is 0, the tiles exist, and nothing writes them.
    #[inline(always)]
    unsafe fn run<'a>(self, band: usize, columns: &Range<usize>) -> &'a [Tile] {
        // SAFETY: the caller's contract.
        unsafe {
            self.tiles
                .part(triangle(band) + columns.start, columns.end - columns.start)
        }
    }

    /// F[p + r, j] − L[p + r, done] L[j, done]ᵀ for r < R.
    ///
    /// # Safety
    /// As for `run`, for all those tiles.
    #[inline(always)]
    unsafe fn reduced<V: Lanes, const R: usize>(
        self,
        p: usize,
        j: usize,
        done: &Range<usize>,
    ) -> [[V; 4]; R] {
        let mut sums = [[V::splat(0.0); 4]; R];
        let mut left: [&[Tile]; R] = [&[]; R];
        // SAFETY: the caller's contract.
        unsafe {
            for r in 0..R {
                sums[r] = V::load_tile(&self.run(p + r, &(j..j + 1))[0]);
                left[r] = self.run(p + r, done);
            }
            tile::sub_products(&mut sums, left, self.run(j, done));
        }
        sums
    }

    /// Finishes tile column `j` of L in `rows`, all below it, given the block's columns from `start`.
    ///
    /// # Safety
    /// The rows exist and are this thread's alone, and nothing writes band `j`.
    #[inline(always)]
    unsafe fn divide_column<V: Lanes>(self, start: usize, j: usize, rows: Range<usize>) {
        // SAFETY: the caller's contract.
        unsafe {
            let diagonal = &self.run(j, &(j..j + 1))[0];
            in_threes!(rows, |p, R| {
                for (r, mut x) in self
                    .reduced::<V, R>(p, j, &(start..j))
                    .into_iter()
                    .enumerate()
                {
                    tile::divide_by_transpose(&mut x, diagonal);
                    *self.at(p + r, j) = V::tile(x);
                }
            });
        }
    }
}

/// Factors a block of columns, from the diagonal down to band `end`.
///
/// # Safety
/// The bands up to `end` exist and are this thread's alone.
#[inline]
unsafe fn factor_columns(
    front: Triangle,
    block: Range<usize>,
    end: usize,
    floors: &[f64],
) -> Result<(), usize> {
    // SAFETY: the caller's contract.
    with_lanes!(V => unsafe {
        for j in block.clone() {
            let [pivots] = front.reduced::<V, 1>(j, j, &(block.start..j));
            tile::cholesky(V::tile(pivots), &floors[4 * j..], front.at(j, j)).map_err(|c| 4 * j + c)?;
            front.divide_column::<V>(block.start, j, j + 1..end);
        }
        Ok(())
    })
}

/// Finishes a block of columns in `rows`, which lie below its diagonal part.
///
/// # Safety
/// The rows exist and are this thread's alone, and nothing writes the block's own bands.
unsafe fn divide_rows(front: Triangle, block: Range<usize>, rows: Range<usize>) {
    // SAFETY: the caller's contract.
    with_lanes!(V => unsafe {
        for first in rows.clone().step_by(6) {
            for j in block.clone() {
                front.divide_column::<V>(block.start, j, first..rows.end.min(first + 6));
            }
        }
    })
}

/// target[p, j] = F[p, j] − L[p, block] L[j, block]ᵀ for p in `rows` and block < j ≤ p.
///
/// # Safety
/// Those tiles exist in both triangles and are this thread's alone, and nothing writes the block's columns.
#[inline]
unsafe fn update_rows(front: Triangle, target: Triangle, block: Range<usize>, rows: Range<usize>) {
    #[inline(always)]
    unsafe fn step<V: Lanes, const R: usize>(
        from: Triangle,
        to: Triangle,
        p: usize,
        j: usize,
        block: &Range<usize>,
    ) {
        // SAFETY: the contract of `update_rows`.
        unsafe {
            for (r, sum) in from.reduced::<V, R>(p, j, block).into_iter().enumerate() {
                *to.at(p + r, j) = V::tile(sum);
            }
        }
    }
    // SAFETY: the caller's contract; every step has j ≤ p.
    with_lanes!(V => unsafe {
        let mut first = block.end;
        while first < rows.end {
            let last = first + PANEL;
            in_threes!(rows.start.max(first)..rows.end, |p, R| {
                for j in first..last.min(p + 1) {
                    step::<V, R>(front, target, p, j, &block);
                }
                // The corner of the triangle, where the upper bands have ended.
                if R == 3 && p + 1 < last {
                    step::<V, 2>(front, target, p + 1, p + 1, &block);
                }
                if R >= 2 && p + R - 1 < last {
                    step::<V, 1>(front, target, p + R - 1, p + R - 1, &block);
                }
            });
            first = last;
        }
    })
}
