//! Converts between plain square arrays and tiles.
#![allow(clippy::needless_range_loop)] // Indices mirror the algebra, and unroll.

use super::simd::{Lanes, with_lanes};
use super::{Tile, ZERO, triangle};
use crate::memory::Shared;
use crate::threads::Team;

/// Bands handled together, so that walking down the array's columns uses whole cache lines.
const GROUP: usize = 8;

/// Rows 4p.. and columns 4q.. of a row-major n × n array, one row to a vector, padded with zeros.
#[inline(always)]
fn rows_of<V: Lanes>(array: &[f64], n: usize, p: usize, q: usize) -> [V; 4] {
    let mut rows = ZERO;
    if 4 * p.max(q) + 4 <= n {
        let corner = &array[4 * p * n + 4 * q..][..3 * n + 4];
        for r in 0..4 {
            rows[r].copy_from_slice(&corner[r * n..][..4]);
        }
        return V::load_tile(&rows);
    }
    for r in 0..(n - 4 * p).min(4) {
        for c in 0..(n - 4 * q).min(4) {
            rows[r][c] = array[(4 * p + r) * n + 4 * q + c];
        }
    }
    V::load_tile(&rows)
}

/// Fills a triangle from the lower triangle of a row-major array, or from the transpose of its upper one.
pub fn pack(array: &[f64], n: usize, lower: bool, tiles: &mut [Tile], team: Team) {
    let bands = n.div_ceil(4);
    assert!(tiles.len() == triangle(bands));
    let tiles = Shared::new(tiles);
    team.at_most(n * n).split(0..bands, |own| {
        // SAFETY: q ≤ p < bands, and band p is this task's alone.
        let put = |p: usize, q: usize, tile: Tile| unsafe { *tiles.at(triangle(p) + q) = tile };
        with_lanes!(V => if lower {
            for p in own {
                for q in 0..p + 1 {
                    put(p, q, V::tile(V::transpose(rows_of::<V>(array, n, p, q))));
                }
            }
        } else {
            for first in own.clone().step_by(GROUP) {
                let last = own.end.min(first + GROUP);
                for q in 0..last {
                    for p in first.max(q)..last {
                        put(p, q, V::tile(rows_of::<V>(array, n, q, p)));
                    }
                }
            }
        })
    });
}

/// Whether |aᵢⱼ − aⱼᵢ| ≤ scaleᵢ scaleⱼ throughout. `scale` is padded to whole bands.
pub fn is_symmetric(array: &[f64], n: usize, scale: &[f64]) -> bool {
    let scale = scale.as_chunks::<4>().0;
    with_lanes!(V => {
        let mut failures = [0_u64; 4];
        for first in (0..scale.len()).step_by(GROUP) {
            let last = scale.len().min(first + GROUP);
            for q in 0..last {
                for p in first.max(q)..last {
                    let lower = V::tile(V::transpose(rows_of::<V>(array, n, p, q)));
                    let upper = V::tile(rows_of::<V>(array, n, q, p));
                    for c in 0..4 {
                        for r in 0..4 {
                            let close = (lower[c][r] - upper[c][r]).abs() <= scale[p][r] * scale[q][c];
                            failures[r] |= u64::from(!close);
                        }
                    }
                }
            }
        }
        failures == [0; 4]
    })
}

/// Writes a symmetric square of tiles as a plain n × n array.
pub fn unpack(square: &[Tile], n: usize, array: &mut [f64]) {
    let bands = n.div_ceil(4);
    for (i, row) in array.chunks_exact_mut(n.max(1)).enumerate() {
        let band = square[i / 4 * bands..][..bands].as_flattened();
        row.iter_mut()
            .zip(band)
            .for_each(|(value, quad)| *value = quad[i % 4]);
    }
}
