//! One panel's share of L⁻¹x and L⁻ᵀx for a single vector. Each reads the panel once, in one direction.
#![allow(clippy::needless_range_loop)] // Indices mirror the algebra, and unroll.

use super::simd::Lanes;
use super::{Quad, Tile, ZERO, triangle};

/// Some columns of L.
#[derive(Clone, Copy)]
pub struct Panel<'a> {
    /// A triangle of `pivots` bands, then a band of `pivots` tiles for each entry of `rows`.
    pub tiles: &'a [Tile],
    pub pivots: usize,
    /// The pivots' first quad in the vector.
    pub first: usize,
    /// Where the other rows are in the vector.
    pub rows: &'a [[u32; 4]],
}

impl<'a> Panel<'a> {
    /// Band `j` of the triangle: the tiles left of the diagonal, and the one on it.
    #[inline(always)]
    pub fn pivot_band(&self, j: usize) -> (&'a [Tile], &'a Tile) {
        let band = &self.tiles[triangle(j)..][..j + 1];
        (&band[..j], &band[j])
    }

    #[inline(always)]
    pub fn lower_band(&self, p: usize) -> &'a [Tile] {
        &self.tiles[triangle(self.pivots) + p * self.pivots..][..self.pivots]
    }
}

#[inline(always)]
fn band_times<V: Lanes>(band: &[Tile], x: &[Quad]) -> Quad {
    let mut sums = V::load_tile(&ZERO);
    for (tile, x) in band.iter().zip(x) {
        for c in 0..4 {
            sums[c] = sums[c].add_product(V::load(&tile[c]), V::splat(x[c]));
        }
    }
    total(sums)
}

#[inline(always)]
fn total<V: Lanes>([a, b, c, d]: [V; 4]) -> Quad {
    a.add(b).add(c.add(d)).quad()
}

/// x₁ ← L₁₁⁻¹ x₁, then x₂ −= L₂₁ x₁.
///
/// # Safety
/// The panel's rows are inside `x`.
#[inline(always)]
pub unsafe fn forward<V: Lanes>(panel: Panel, x: &mut [Quad]) {
    let own = panel.first..panel.first + panel.pivots;
    for j in 0..panel.pivots {
        let (band, l) = panel.pivot_band(j);
        let mut y = x[own.start + j];
        if j > 0 {
            let known = band_times::<V>(band, &x[own.clone()]);
            (0..4).for_each(|r| y[r] -= known[r]);
        }
        for c in 0..4 {
            y[c] *= l[c][c];
            (c + 1..4).for_each(|r| y[r] -= l[c][r] * y[c]);
        }
        x[own.start + j] = y;
    }
    for (p, rows) in panel.rows.iter().enumerate() {
        let change = band_times::<V>(panel.lower_band(p), &x[own.clone()]);
        for r in 0..4 {
            // SAFETY: the caller's contract.
            unsafe { *x.as_flattened_mut().get_unchecked_mut(rows[r] as usize) -= change[r] };
        }
    }
}

/// Adds each column of the band times `y`, lane by lane, to that column's running sum.
#[inline(always)]
fn accumulate<V: Lanes>(sums: &mut [Tile], band: &[Tile], y: V) {
    for (sum, tile) in sums[..band.len()].iter_mut().zip(band).rev() {
        for c in 0..4 {
            sum[c] = V::load(&sum[c]).add_product(V::load(&tile[c]), y).quad();
        }
    }
}

/// x₁ ← L₁₁⁻ᵀ (x₁ − L₂₁ᵀ x₂). `sums` is a zero tile for each band of pivots, and is left so.
///
/// # Safety
/// The panel's rows are inside `x`.
#[inline(always)]
pub unsafe fn backward<V: Lanes>(panel: Panel, x: &mut [Quad], sums: &mut [Tile]) {
    for (p, rows) in panel.rows.iter().enumerate().rev() {
        let mut y = [0.0; 4];
        for r in 0..4 {
            // SAFETY: the caller's contract.
            y[r] = unsafe { *x.as_flattened().get_unchecked(rows[r] as usize) };
        }
        accumulate(sums, panel.lower_band(p), V::load(&y));
    }
    for j in (0..panel.pivots).rev() {
        let (band, l) = panel.pivot_band(j);
        let known = total(V::transpose(V::load_tile(&std::mem::replace(
            &mut sums[j],
            ZERO,
        ))));
        let mut y = x[panel.first + j];
        (0..4).for_each(|r| y[r] -= known[r]);
        for r in (0..4).rev() {
            y[r] *= l[r][r];
            (0..r).for_each(|c| y[c] -= l[c][r] * y[r]);
        }
        x[panel.first + j] = y;
        accumulate(sums, band, V::load(&y));
    }
}
