//! Takahashi's recurrence on one front. Z = Q⁻¹ satisfies Z L = L⁻ᵀ, which is upper triangular, so for I ≥ J
//!
//! Z[I, J] = (δ(I, J) L[J, J]⁻ᵀ − Σ Z[I, P] L[P, J]) L[J, J]⁻¹, summed over P > J.
//!
//! The columns are filled from right to left in a square of tiles, which holds both triangles of Z.

use std::ops::Range;

use super::simd::{Lanes, with_lanes};
use super::tile::{self, in_threes};
use super::{Shape, Tile, ZERO, triangle};
use crate::memory::Shared;
use crate::threads::Team;

/// Tile columns filled at once.
const BLOCK: usize = 24;
/// Tiles of each sum taken at once, so that the block's part of L stays in the second-level cache.
const DEPTH: usize = 48;

/// The tiles of workspace that `invert` needs: the square, then the transpose of one block of L.
pub fn workspace(shape: Shape) -> usize {
    shape.bands() * (shape.bands() + shape.pivots.min(BLOCK))
}

/// Fills the square at the start of `work` with Z, given the front's panel of L and the triangle Z₂₂.
#[inline]
pub fn invert(panel: &[Tile], shape: Shape, known: &[Tile], work: &mut [Tile], team: Team) {
    let size = shape.bands();
    assert!(work.len() >= workspace(shape));
    let mut front = Front {
        tiles: Shared::new(work),
        size,
        first: 0,
        panel,
        shape,
    };
    // SAFETY: all bands and columns are below `size`, and blocks are no wider than the workspace allows.
    // Each task writes the tiles of its own rows and their mirrors, which no other task of that step reads.
    unsafe {
        team.at_most(30 * known.len())
            .split(0..shape.below, |rows| front.expand(known, rows));
        let mut end = shape.pivots;
        while end > 0 {
            let start = end.saturating_sub(BLOCK);
            front.first = start;
            let team = team.at_most(9 * (end - start) * (size - end) * (size - start));
            team.split(start..end, |columns| front.transpose_factor(columns));
            if team == Team::SOLO && size - start <= BLOCK {
                front.fill_corner(start..end, size, true);
            } else {
                team.split(end..size, |rows| {
                    front.sum_beyond(start..end, rows.clone());
                    front.fill_rows(start..end, rows);
                });
                team.split(start..end, |rows| front.sum_beyond(start..end, rows));
                front.fill_corner(start..end, end, false);
            }
            end = start;
        }
    }
}

/// Every method is safe if its bands and columns are inside the front and its rows are this thread's alone.
#[derive(Clone, Copy)]
struct Front<'a> {
    tiles: Shared<Tile>,
    size: usize,
    /// The first column of the block whose transpose is in the workspace.
    first: usize,
    panel: &'a [Tile],
    shape: Shape,
}

impl Front<'_> {
    #[inline(always)]
    fn transposed_band(&self, j: usize) -> usize {
        (self.size + j - self.first) * self.size
    }

    /// Z[p, j] = x and Z[j, p] = xᵀ.
    #[inline(always)]
    unsafe fn set<V: Lanes>(&self, p: usize, j: usize, x: [V; 4]) {
        // SAFETY: the contract of the type.
        unsafe {
            *self.tiles.at(j * self.size + p) = V::tile(V::transpose(x));
            *self.tiles.at(p * self.size + j) = V::tile(x);
        }
    }

    #[inline]
    unsafe fn expand(&self, known: &[Tile], rows: Range<usize>) {
        let corner = self.shape.pivots;
        with_lanes!(V => for p in rows {
            for (j, tile) in known[triangle(p)..][..p + 1].iter().enumerate() {
                // SAFETY: the contract of the type.
                unsafe { self.set(corner + p, corner + j, V::load_tile(tile)) };
            }
        })
    }

    #[inline]
    unsafe fn transpose_factor(&self, columns: Range<usize>) {
        with_lanes!(V => for p in columns.start + 1..self.size {
            let band = &self.panel[self.shape.panel_band(p)..];
            for (j, tile) in (columns.start..).zip(&band[columns.start..columns.end.min(p)]) {
                let transposed = V::tile(V::transpose(V::load_tile(tile)));
                // SAFETY: the contract of the type.
                unsafe { *self.tiles.at(self.transposed_band(j) + p) = transposed };
            }
        })
    }

    /// Z[p + r, j] − Z[p + r, over] L[over, j] for r < R. If `fresh`, the first term is left out.
    #[inline(always)]
    unsafe fn reduced<V: Lanes, const R: usize>(
        &self,
        p: usize,
        j: usize,
        over: Range<usize>,
        fresh: bool,
    ) -> [[V; 4]; R] {
        let mut sums = [V::load_tile(&ZERO); R];
        let mut left: [&[Tile]; R] = [&[]; R];
        let depth = over.end - over.start;
        // SAFETY: the contract of the type.
        unsafe {
            for r in 0..R {
                if !fresh {
                    sums[r] = V::load_tile(self.tiles.at((p + r) * self.size + j));
                }
                left[r] = self.tiles.part((p + r) * self.size + over.start, depth);
            }
            tile::sub_products(
                &mut sums,
                left,
                self.tiles.part(self.transposed_band(j) + over.start, depth),
            );
        }
        sums
    }

    /// Starts Z[rows, block] with the terms for P beyond the block.
    unsafe fn sum_beyond(&self, block: Range<usize>, rows: Range<usize>) {
        // SAFETY: the contract of the type.
        with_lanes!(V => unsafe {
            for from in (block.end..self.size.max(block.end + 1)).step_by(DEPTH) {
                let to = self.size.min(from + DEPTH);
                in_threes!(rows.clone(), |p, R| for j in block.start..block.end.min(p + R) {
                    for (r, sum) in self.reduced::<V, R>(p, j, from..to, from == block.end).into_iter().enumerate() {
                        *self.tiles.at((p + r) * self.size + j) = V::tile(sum);
                    }
                });
            }
        })
    }

    /// Finishes Z[rows, j], below the diagonal, with the terms for j < P < `end`.
    #[inline(always)]
    unsafe fn fill_column<V: Lanes>(&self, j: usize, end: usize, rows: Range<usize>, fresh: bool) {
        let diagonal = &self.panel[triangle(j) + j];
        // SAFETY: the contract of the type.
        unsafe {
            in_threes!(rows, |p, R| {
                for (r, mut x) in self
                    .reduced::<V, R>(p, j, j + 1..end, fresh)
                    .into_iter()
                    .enumerate()
                {
                    tile::divide(&mut x, diagonal);
                    self.set(p + r, j, x);
                }
            });
        }
    }

    unsafe fn fill_rows(&self, block: Range<usize>, rows: Range<usize>) {
        with_lanes!(V => for first in rows.clone().step_by(6) {
            for j in block.clone().rev() {
                // SAFETY: the contract of the type.
                unsafe { self.fill_column::<V>(j, block.end, first..rows.end.min(first + 6), false) };
            }
        })
    }

    /// Finishes the block's columns from the diagonal down to band `end`.
    #[inline]
    unsafe fn fill_corner(&self, block: Range<usize>, end: usize, fresh: bool) {
        const IDENTITY: Tile = [
            [1., 0., 0., 0.],
            [0., 1., 0., 0.],
            [0., 0., 1., 0.],
            [0., 0., 0., 1.],
        ];
        // SAFETY: the contract of the type.
        with_lanes!(V => unsafe {
            for j in block.rev() {
                self.fill_column::<V>(j, end, j + 1..end, fresh);
                let diagonal = &self.panel[triangle(j) + j];
                let mut inverse = V::load_tile(&IDENTITY);
                tile::divide_by_transpose(&mut inverse, diagonal);
                let [mut x] = self.reduced::<V, 1>(j, j, j + 1..end, fresh);
                for (sum, term) in x.iter_mut().zip(inverse) {
                    *sum = sum.add(term);
                }
                tile::divide(&mut x, diagonal);
                let (mut z, mirror) = (V::tile(x), V::tile(V::transpose(x)));
                for c in 1..4 {
                    z[c][..c].copy_from_slice(&mirror[c][..c]);
                }
                *self.tiles.at(j * self.size + j) = z;
            }
        })
    }
}
