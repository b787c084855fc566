//! Takahashi's recurrence on one front. Z = Q⁻¹ satisfies Z L = L⁻ᵀ, which is upper triangular, so for I ≥ J
//!
//! Z[I, J] = (δ(I, J) L[J, J]⁻ᵀ − Σ Z[I, P] L[P, J]) L[J, J]⁻¹, summed over P > J.
//!
//! The columns are filled from right to left in a square of tiles, which holds both triangles of Z.
//!
//! A *seed* is added to the lower triangle of Z L. The recurrence is then the factorisation's adjoint.

use std::ops::Range;

use super::simd::{Lanes, Vector, WIDE_AREA, WIDE_FROM, with_lanes, with_vectors};
use super::strip::{DEPTH, Room, Strip, Tiled, Zeros, in_strips, subtract};
use super::{Shape, Tile, tile, triangle};
use crate::memory::Shared;
use crate::threads::Team;

/// Tile columns filled at once.
const BLOCK: usize = DEPTH;

/// The tiles of workspace that `invert` needs: the square, then the transpose of one block of L.
pub fn workspace(shape: Shape) -> usize {
    shape.bands() * (shape.bands() + shape.pivots.min(BLOCK))
}

/// Fills the square at the start of `work` with Z, given the front's panel of L and the triangle Z₂₂.
///
/// If `seeded`, the square's first columns hold a seed from their diagonal tiles down.
#[inline]
pub fn invert(
    panel: &[Tile],
    shape: Shape,
    known: &[Tile],
    work: &mut [Tile],
    seeded: bool,
    team: Team,
) {
    let size = shape.bands();
    assert!(work.len() >= workspace(shape));
    let mut front = Front {
        tiles: Shared::new(work),
        size,
        first: 0,
        panel,
        shape,
        seeded,
    };
    // SAFETY: all bands and columns are below `size`, and blocks are no wider than the workspace allows.
    // Each task writes the tiles of its own rows and their mirrors, which no other task of that step reads.
    unsafe {
        if shape.pivots == 1 && shape.below <= 3 {
            return front.fill_small(known);
        }
        team.at_most(30 * known.len())
            .split(0..shape.below, |rows| front.expand(known, rows));
        let mut end = shape.pivots;
        while end > 0 {
            let start = end.saturating_sub(BLOCK);
            front.first = start;
            let team = team.at_most(9 * (end - start) * (size - end) * (size - start));
            team.split(start..end, |columns| front.transpose_factor(columns));
            if (size - end) * (end - start) < WIDE_AREA && end - start < 2 * WIDE_FROM {
                front.fill_corner(start..end, size, !seeded);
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
    seeded: bool,
}

/// Bands of `size` tiles, among which band 0 would start at `origin`.
#[derive(Clone, Copy)]
struct Square {
    origin: *mut Tile,
    size: usize,
}

impl Tiled for Square {
    #[inline(always)]
    fn tile(self, band: usize, column: usize) -> *mut Tile {
        self.origin.wrapping_add(band * self.size + column)
    }
}

impl Front<'_> {
    #[inline(always)]
    fn bands_from(&self, band: usize) -> Square {
        Square {
            origin: self.tiles.address(band * self.size),
            size: self.size,
        }
    }

    #[inline(always)]
    fn inverse(&self) -> Square {
        self.bands_from(0)
    }

    /// Lᵀ, of which only the block's bands exist.
    #[inline(always)]
    fn transposed(&self) -> Square {
        self.bands_from(self.size - self.first)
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
        // SAFETY: the contract of the type.
        with_lanes!(V => unsafe {
            if self.size < 2 * BLOCK {
                return self.expand_by_bands::<V>(known, rows);
            }
            // Several bands at a time, so that their mirrors are written in runs.
            for first in rows.clone().step_by(6) {
                let last = rows.end.min(first + 6);
                for j in 0..last {
                    for p in first.max(j)..last {
                        self.set(corner + p, corner + j, V::load_tile(&known[triangle(p) + j]));
                    }
                }
            }
        })
    }

    #[inline(always)]
    unsafe fn expand_by_bands<V: Lanes>(&self, known: &[Tile], rows: Range<usize>) {
        let corner = self.shape.pivots;
        for p in rows {
            for (j, tile) in known[triangle(p)..][..p + 1].iter().enumerate() {
                // SAFETY: the contract of the type.
                unsafe { self.set(corner + p, corner + j, V::load_tile(tile)) };
            }
        }
    }

    #[inline]
    unsafe fn transpose_factor(&self, columns: Range<usize>) {
        with_lanes!(V => for p in columns.start + 1..self.size {
            let band = &self.panel[self.shape.panel_band(p)..];
            for (j, tile) in (columns.start..).zip(&band[columns.start..columns.end.min(p)]) {
                let transposed = V::tile(V::transpose(V::load_tile(tile)));
                // SAFETY: the contract of the type.
                unsafe { *self.transposed().tile(j, p) = transposed };
            }
        })
    }

    /// Z[strip, j] − Z[strip, over] L[over, j]. If `fresh`, the first term is left out.
    #[inline(always)]
    unsafe fn reduced<V: Vector, const R: usize>(
        &self,
        strip: &Strip<V, R>,
        j: usize,
        over: Range<usize>,
        fresh: bool,
    ) -> [[V; 4]; R] {
        // SAFETY: the contract of the type.
        unsafe { strip.reduced(Zeros(fresh, self.inverse()), self.transposed(), j, over) }
    }

    /// Starts Z[rows, block] with the terms for P beyond the block.
    unsafe fn sum_beyond(&self, block: Range<usize>, rows: Range<usize>) {
        let (z, l) = (self.inverse(), self.transposed());
        // SAFETY: the contract of the type.
        with_vectors!(rows.len(), block.len(), V => unsafe {
            for from in (block.end..self.size.max(block.end + 1)).step_by(DEPTH) {
                let (sums, over) = (Zeros(from == block.end && !self.seeded, z), from..self.size.min(from + DEPTH));
                subtract::<V>(z, sums, z, l, rows.clone(), block.clone(), over);
            }
        })
    }

    /// Finishes Z[strip, j], below the diagonal, with the terms for j < P < `end`.
    #[inline(always)]
    unsafe fn fill_column<V: Vector, const R: usize>(
        &self,
        strip: &Strip<V, R>,
        j: usize,
        end: usize,
        fresh: bool,
    ) {
        // SAFETY: the contract of the type.
        unsafe {
            let mut x = self.reduced(strip, j, j + 1..end, fresh);
            for part in &mut x {
                tile::divide(part, &self.panel[triangle(j) + j]);
            }
            strip.each(
                x,
                #[inline(always)]
                |p, tile| self.set(p, j, tile),
            );
            strip.keep(j, x);
        }
    }

    unsafe fn fill_rows(&self, block: Range<usize>, rows: Range<usize>) {
        // SAFETY: the contract of the type.
        with_vectors!(rows.len(), block.len(), V => unsafe {
            let mut room = Room::<V>::uninit();
            in_strips!(V, rows, |rows, R| {
                let strip = Strip::<V, R>::new(self.inverse(), rows, block.start, &mut room);
                for j in block.clone().rev() {
                    self.fill_column(&strip, j, block.end, false);
                }
            })
        })
    }

    /// Finishes the block's columns from the diagonal down to band `end`.
    #[inline]
    unsafe fn fill_corner(&self, block: Range<usize>, end: usize, fresh: bool) {
        // SAFETY: the contract of the type.
        with_lanes!(V => unsafe {
            for j in block.rev() {
                in_strips!(V, j + 1..end, |rows, R| {
                    self.fill_column(&Strip::<V, R>::in_place(self.inverse(), rows), j, end, fresh)
                });
                let [sums] = self.reduced(&Strip::<V, 1>::in_place(self.inverse(), j..j + 1), j, j + 1..end, fresh);
                self.fill_diagonal(j, sums);
            }
        })
    }

    /// Finishes Z[j, j], given all the terms for P > j.
    #[inline(always)]
    unsafe fn fill_diagonal<V: Lanes>(&self, j: usize, mut x: [V; 4]) {
        const IDENTITY: Tile = [
            [1., 0., 0., 0.],
            [0., 1., 0., 0.],
            [0., 0., 1., 0.],
            [0., 0., 0., 1.],
        ];
        let diagonal = &self.panel[triangle(j) + j];
        if self.seeded {
            // SAFETY: the contract of the type.
            unsafe {
                *self.tiles.at(j * self.size + j) = tile::divide_symmetric(V::tile(x), diagonal)
            };
            return;
        }
        let mut inverse = V::load_tile(&IDENTITY);
        tile::divide_by_transpose(&mut inverse, diagonal);
        for (sum, term) in x.iter_mut().zip(inverse) {
            *sum = sum.add(term);
        }
        tile::divide(&mut x, diagonal);
        let (mut z, mirror) = (V::tile(x), V::tile(V::transpose(x)));
        for c in 1..4 {
            z[c][..c].copy_from_slice(&mirror[c][..c]);
        }
        // SAFETY: the contract of the type.
        unsafe { *self.tiles.at(j * self.size + j) = z };
    }

    /// All of a front that has one band of pivots and a few below, as most fronts of a light factor do.
    #[inline]
    unsafe fn fill_small(&self, known: &[Tile]) {
        // SAFETY: the contract of the type.
        with_lanes!(V => unsafe {
            self.expand_by_bands::<V>(known, 0..self.size - 1);
            for p in (0..self.size).rev() {
                let mut x = V::load_tile(&*Zeros(!self.seeded, self.inverse()).tile(p, 0));
                for (z, l) in self.tiles.part(p * self.size + 1, self.size - 1).iter().zip(&self.panel[1..]) {
                    for (k, column) in z.iter().enumerate() {
                        for (sum, entries) in x.iter_mut().zip(l) {
                            *sum = sum.sub_product(V::load(column), V::splat(entries[k]));
                        }
                    }
                }
                if p == 0 {
                    self.fill_diagonal(0, x);
                } else {
                    tile::divide(&mut x, &self.panel[0]);
                    self.set(p, 0, x);
                }
            }
        })
    }
}
