//! Small dense linear algebra on several matrices at once, each in one lane of the vector registers.

use std::array::from_fn;

use pulp::Simd;

use crate::lanes::{Lanes, across_lanes, minus, times};

/// Where row i starts in a packed triangle that has no diagonal.
#[inline(always)]
pub fn start(i: usize) -> usize {
    (i * i - i) / 2
}

/// Column j of `ROWS` rows from i on. Several sums at once hide the latency of each.
#[inline(always)]
fn eliminate<S: Simd, const ROWS: usize>(
    lower: &mut [Lanes],
    pivots: &mut [Lanes],
    scaled: &[Lanes],
    inverse: Lanes,
    i: usize,
) {
    let j = scaled.len();
    let rows: [&[Lanes]; ROWS] = from_fn(|r| &lower[start(i + r)..][..j]);
    let mut sums: [Lanes; ROWS] = from_fn(|r| lower[start(i + r) + j]);
    for (k, &factor) in scaled.iter().enumerate() {
        for r in 0..ROWS {
            sums[r] = minus::<S>(rows[r][k], factor, sums[r]);
        }
    }
    for (r, sum) in sums.into_iter().enumerate() {
        let entry = times(sum, inverse);
        lower[start(i + r) + j] = entry;
        pivots[i + r] = minus::<S>(entry, sum, pivots[i + r]);
    }
}

/// L D Lᵀ in place, for a unit L.
#[inline(always)]
pub fn factor<S: Simd>(lower: &mut [Lanes], pivots: &mut [Lanes], work: &mut [Lanes]) {
    let size = pivots.len();
    for j in 0..size {
        let (inverse, scaled) = (pivots[j].map(f64::recip), &mut work[..j]);
        for ((slot, entry), pivot) in scaled.iter_mut().zip(&lower[start(j)..]).zip(&*pivots) {
            *slot = times(*entry, *pivot);
            across_lanes();
        }
        let mut i = j + 1;
        while i + 4 <= size {
            eliminate::<S, 4>(lower, pivots, scaled, inverse, i);
            i += 4;
        }
        match size - i {
            3 => eliminate::<S, 3>(lower, pivots, scaled, inverse, i),
            2 => eliminate::<S, 2>(lower, pivots, scaled, inverse, i),
            1 => eliminate::<S, 1>(lower, pivots, scaled, inverse, i),
            _ => {}
        }
    }
}

/// Replaces x by L⁻¹x, for the leading block of its size.
#[inline(always)]
pub fn forward<S: Simd>(lower: &[Lanes], x: &mut [Lanes]) {
    for i in 1..x.len() {
        let mut sum = x[i];
        for (entry, known) in lower[start(i)..].iter().zip(&x[..i]) {
            sum = minus::<S>(*entry, *known, sum);
        }
        x[i] = sum;
    }
}

/// Replaces x by L⁻ᵀx.
#[inline(always)]
pub fn backward<S: Simd>(lower: &[Lanes], x: &mut [Lanes]) {
    for i in (1..x.len()).rev() {
        let known = x[i];
        for (entry, rest) in lower[start(i)..].iter().zip(&mut x[..i]) {
            *rest = minus::<S>(*entry, known, *rest);
            across_lanes();
        }
    }
}
