//! One panel's share of L⁻¹x and L⁻ᵀx for a single vector. Each reads the panel once.
#![allow(clippy::needless_range_loop)] // Indices mirror the algebra, and unroll.

use std::array::from_fn;

use super::simd::Lanes;
use super::{Quad, Tile, ZERO, triangle};

/// One core draws more from memory when it reads in several places at once, so a large rectangle is cut
/// into this many runs of bands, which are swept side by side.
const STREAMS: usize = 4;
/// The tiles from which a run is long enough for the processor to fetch ahead in it.
const LONG_RUN: usize = 128;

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

    /// The lower bands in each stream. Those that are left over go one at a time.
    #[inline(always)]
    fn stream_length(&self) -> usize {
        let bands = self.rows.len() / STREAMS;
        if bands * self.pivots >= LONG_RUN {
            bands
        } else {
            0
        }
    }
}

/// # Safety
/// The rows are inside `x`.
#[inline(always)]
unsafe fn gather<V: Lanes>(x: &[Quad], rows: [u32; 4]) -> V {
    let mut quad = [0.0; 4];
    for r in 0..4 {
        // SAFETY: the caller's contract.
        quad[r] = unsafe { *x.as_flattened().get_unchecked(rows[r] as usize) };
    }
    V::load(&quad)
}

/// x[rows] −= change
///
/// # Safety
/// The rows are inside `x`.
#[inline(always)]
unsafe fn subtract<V: Lanes>(x: &mut [Quad], rows: [u32; 4], change: V) {
    let change = change.quad();
    for r in 0..4 {
        // SAFETY: the caller's contract.
        unsafe { *x.as_flattened_mut().get_unchecked_mut(rows[r] as usize) -= change[r] };
    }
}

#[inline(always)]
fn band_times<V: Lanes>(band: &[Tile], x: &[Quad]) -> V {
    let mut sums = V::load_tile(&ZERO);
    for (tile, x) in band.iter().zip(x) {
        for c in 0..4 {
            sums[c] = sums[c].add_product(V::load(&tile[c]), V::splat(x[c]));
        }
    }
    total(sums)
}

#[inline(always)]
fn total<V: Lanes>([a, b, c, d]: [V; 4]) -> V {
    a.add(b).add(c.add(d))
}

/// L⁻¹y for a diagonal tile L.
#[inline(always)]
fn divide(l: &Tile, mut y: Quad) -> Quad {
    for c in 0..4 {
        // Scaling the column and not y takes one product out of the chain that each row waits for.
        (c + 1..4).for_each(|r| y[r] -= l[c][r] * l[c][c] * y[c]);
        y[c] *= l[c][c];
    }
    y
}

/// L⁻ᵀ(y − s) for a diagonal tile L, where s holds the total of each of the running sums.
#[inline(always)]
fn divide_transposed<V: Lanes>(l: &Tile, mut y: Quad, sums: [V; 4]) -> Quad {
    let known = total(V::transpose(sums)).quad();
    (0..4).for_each(|r| y[r] -= known[r]);
    for r in (0..4).rev() {
        (0..r).for_each(|c| y[c] -= l[c][r] * l[r][r] * y[r]);
        y[r] *= l[r][r];
    }
    y
}

/// x₁ ← L₁₁⁻¹ x₁, then x₂ −= L₂₁ x₁.
///
/// # Safety
/// The panel's rows are inside `x`.
#[inline(always)]
pub unsafe fn forward<V: Lanes>(panel: Panel, x: &mut [Quad]) {
    // SAFETY: the caller's contract.
    unsafe {
        match panel.pivots {
            1 => forward_narrow::<V>(panel, x),
            _ => forward_wide::<V>(panel, x),
        }
    }
}

/// With one band of pivots, the commonest case, x₁ stays in registers.
///
/// # Safety
/// As for `forward`.
#[inline(always)]
unsafe fn forward_narrow<V: Lanes>(panel: Panel, x: &mut [Quad]) {
    let y = divide(&panel.tiles[0], x[panel.first]);
    x[panel.first] = y;
    for (tile, &rows) in panel.tiles[1..].iter().zip(panel.rows) {
        let [a, b, c, d] = V::load_tile(tile);
        let left = a.mul(V::splat(y[0])).add_product(b, V::splat(y[1]));
        let change = left
            .add_product(c, V::splat(y[2]))
            .add_product(d, V::splat(y[3]));
        // SAFETY: the caller's contract.
        unsafe { subtract(x, rows, change) };
    }
}

/// # Safety
/// As for `forward`.
#[inline(always)]
unsafe fn forward_wide<V: Lanes>(panel: Panel, x: &mut [Quad]) {
    let own = panel.first..panel.first + panel.pivots;
    for j in 0..panel.pivots {
        let (band, l) = panel.pivot_band(j);
        let mut y = x[own.start + j];
        if j > 0 {
            let known = band_times::<V>(band, &x[own.clone()]).quad();
            (0..4).for_each(|r| y[r] -= known[r]);
        }
        x[own.start + j] = divide(l, y);
    }
    let length = panel.stream_length();
    for p in 0..length {
        let bands: [_; STREAMS] = from_fn(|s| panel.lower_band(s * length + p));
        let mut changes = [V::splat(0.0); STREAMS];
        for (j, known) in x[own.clone()].iter().enumerate() {
            for c in 0..4 {
                for s in 0..STREAMS {
                    changes[s] =
                        changes[s].add_product(V::load(&bands[s][j][c]), V::splat(known[c]));
                }
            }
        }
        for s in 0..STREAMS {
            // SAFETY: the caller's contract.
            unsafe { subtract(x, panel.rows[s * length + p], changes[s]) };
        }
    }
    for (p, &rows) in panel.rows.iter().enumerate().skip(STREAMS * length) {
        let change = band_times::<V>(panel.lower_band(p), &x[own.clone()]);
        // SAFETY: the caller's contract.
        unsafe { subtract(x, rows, change) };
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
    // SAFETY: the caller's contract. With few bands of pivots the sums stay in registers.
    unsafe {
        match panel.pivots {
            1 => backward_with::<V>(Panel { pivots: 1, ..panel }, 0, x, &mut [ZERO; 1]),
            2 => backward_with::<V>(Panel { pivots: 2, ..panel }, 0, x, &mut [ZERO; 2]),
            _ => {
                let done = accumulate_streams::<V>(panel, x, sums);
                backward_with::<V>(panel, done, x, sums)
            }
        }
    }
}

/// `accumulate` for the lower bands that make up whole streams. Returns their number.
///
/// # Safety
/// As for `backward`.
#[inline(always)]
unsafe fn accumulate_streams<V: Lanes>(panel: Panel, x: &[Quad], sums: &mut [Tile]) -> usize {
    let length = panel.stream_length();
    for p in 0..length {
        let bands: [_; STREAMS] = from_fn(|s| panel.lower_band(s * length + p));
        let mut y = [V::splat(0.0); STREAMS];
        for s in 0..STREAMS {
            // SAFETY: the caller's contract.
            y[s] = unsafe { gather(x, panel.rows[s * length + p]) };
        }
        for (j, sum) in sums[..panel.pivots].iter_mut().enumerate() {
            for c in 0..4 {
                let mut lanes = V::load(&sum[c]);
                for s in 0..STREAMS {
                    lanes = lanes.add_product(V::load(&bands[s][j][c]), y[s]);
                }
                sum[c] = lanes.quad();
            }
        }
    }
    STREAMS * length
}

/// `backward`, when the first `done` lower bands are already in the sums.
///
/// # Safety
/// As for `backward`.
#[inline(always)]
unsafe fn backward_with<V: Lanes>(panel: Panel, done: usize, x: &mut [Quad], sums: &mut [Tile]) {
    for p in (done..panel.rows.len()).rev() {
        // SAFETY: the caller's contract.
        accumulate::<V>(sums, panel.lower_band(p), unsafe {
            gather(x, panel.rows[p])
        });
    }
    for j in (0..panel.pivots).rev() {
        let (band, l) = panel.pivot_band(j);
        let own = V::load_tile(&std::mem::replace(&mut sums[j], ZERO));
        let y = divide_transposed(l, x[panel.first + j], own);
        x[panel.first + j] = y;
        accumulate(sums, band, V::load(&y));
    }
}
