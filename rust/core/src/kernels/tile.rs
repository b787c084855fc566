//! Arithmetic on tiles held in registers.
#![allow(clippy::needless_range_loop)] // Indices mirror the algebra, and unroll.

use super::Tile;
use super::simd::Vector;

/// X ← X L⁻ᵀ for a diagonal tile L.
#[inline(always)]
pub fn divide_by_transpose<V: Vector>(x: &mut [V; 4], l: &Tile) {
    for j in 0..4 {
        x[j] = x[j].mul(V::splat(l[j][j]));
        for i in j + 1..4 {
            x[i] = x[i].sub_product(x[j], V::splat(l[j][i]));
        }
    }
}

/// X ← X L⁻¹ for a diagonal tile L.
#[inline(always)]
pub fn divide<V: Vector>(x: &mut [V; 4], l: &Tile) {
    for j in (0..4).rev() {
        x[j] = x[j].mul(V::splat(l[j][j]));
        for i in 0..j {
            x[i] = x[i].sub_product(x[j], V::splat(l[i][j]));
        }
    }
}

/// The symmetric Z for which Z L and X + L⁻ᵀ have the same lower triangle, for a diagonal tile L.
#[inline(always)]
pub fn divide_symmetric(mut x: Tile, l: &Tile) -> Tile {
    for j in (0..4).rev() {
        x[j][j] += l[j][j];
        for i in (j..4).rev() {
            let entry = (j + 1..4).fold(x[j][i], |sum, k| sum - x[k][i] * l[j][k]) * l[j][j];
            (x[j][i], x[i][j]) = (entry, entry);
        }
    }
    x
}

/// The Cholesky factor of the first `floors.len()` columns (at most four) of a symmetric tile whose other
/// rows are padding. Fails with the first column whose pivot does not exceed its floor.
#[inline(always)]
pub fn cholesky(mut a: Tile, floors: &[f64], l: &mut Tile) -> Result<(), usize> {
    *l = super::ZERO;
    for j in 0..4 {
        let Some(&floor) = floors.get(j) else { break };
        let pivot = a[j][j];
        if pivot.partial_cmp(&floor) != Some(std::cmp::Ordering::Greater) {
            return Err(j);
        }
        // The next pivot waits for the division alone, while the square root runs beside it.
        let inverse = 1.0 / pivot;
        let scale = pivot.sqrt() * inverse;
        l[j][j] = scale;
        for i in j + 1..4 {
            l[j][i] = a[j][i] * scale;
            let multiplier = a[j][i] * inverse;
            for r in i..4 {
                a[i][r] -= a[j][r] * multiplier;
            }
        }
    }
    Ok(())
}
