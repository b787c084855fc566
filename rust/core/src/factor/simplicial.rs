//! The factorisation entry by entry, for very sparse factors. R = L S⁻¹, where L has a unit diagonal, in
//! whose place the diagonal matrix S is stored.

use super::{Operation, pivot_floor};
use crate::analysis::columns::Columns;

/// Fails with the first column whose pivot is too small.
pub fn factor(columns: &Columns, values: &[f64], l: &mut [f64]) -> Result<(), usize> {
    let value = |source: u32| values.get(source as usize).copied().unwrap_or(0.0);
    l.iter_mut()
        .zip(&columns.sources)
        .for_each(|(entry, &source)| *entry = value(source));
    let mut targets = columns.targets.iter();
    for j in 0..columns.len() {
        let below = columns.below(j);
        let (diagonal, pivot) = (below.start - 1, l[below.start - 1]);
        let positive =
            pivot > pivot_floor(value(columns.sources[diagonal]), columns.descendants[j]);
        if !positive {
            return Err(j);
        }
        let inverse = 1.0 / pivot;
        for a in below.clone() {
            let multiplier = l[a] * inverse;
            for (b, &target) in (a..below.end).zip(&mut targets) {
                l[target as usize] -= multiplier * l[b];
            }
            l[a] = multiplier;
        }
        l[diagonal] = inverse.sqrt();
    }
    Ok(())
}

/// Applies an operation to `W` columns, stored by rows in the order of elimination.
pub fn apply<const W: usize>(
    columns: &Columns,
    l: &[f64],
    operation: Operation,
    x: &mut [[f64; W]],
) {
    let scaled = |x: [f64; W], by: f64| x.map(|value| value * by);
    let add = |sum: &mut [f64; W], by: f64, x: [f64; W]| (0..W).for_each(|w| sum[w] += by * x[w]);
    let column = |j: usize| {
        let below = columns.below(j);
        (
            l[below.start - 1],
            columns.rows[below.clone()]
                .iter()
                .map(|&row| row as usize)
                .zip(&l[below]),
        )
    };
    if matches!(operation, Operation::Solve | Operation::SolveRoot) {
        for j in 0..columns.len() {
            let ((scale, entries), own) = (column(j), x[j]);
            entries.for_each(|(i, &entry)| add(&mut x[i], -entry, own));
            x[j] = scaled(own, scale);
        }
    }
    match operation {
        Operation::SolveRoot => {}
        Operation::Solve | Operation::SolveRootT => {
            for j in (0..columns.len()).rev() {
                let (scale, entries) = column(j);
                let mut own = scaled(x[j], scale);
                entries
                    .rev()
                    .for_each(|(i, &entry)| add(&mut own, -entry, x[i]));
                x[j] = own;
            }
        }
        Operation::RootDot => {
            for j in (0..columns.len()).rev() {
                let (scale, entries) = column(j);
                let own = scaled(x[j], 1.0 / scale);
                entries.for_each(|(i, &entry)| add(&mut x[i], entry, own));
                x[j] = own;
            }
        }
        Operation::RootTDot => {
            for j in 0..columns.len() {
                let ((scale, entries), mut own) = (column(j), x[j]);
                entries.for_each(|(i, &entry)| add(&mut own, entry, x[i]));
                x[j] = scaled(own, 1.0 / scale);
            }
        }
    }
}

/// Adds left rightᵀ to the seed in `z`. Both are in the order of elimination.
pub fn seed(columns: &Columns, l: &[f64], left: &[f64], right: &[f64], z: &mut [f64]) {
    for (j, right) in right[..columns.len()].iter().enumerate() {
        let below = columns.below(j);
        let scaled = right * l[below.start - 1];
        z[below.start - 1] += left[j] * scaled;
        below.for_each(|a| z[a] += left[columns.rows[a] as usize] * scaled);
    }
}

/// Takahashi's recurrence: Q⁻¹ on the pattern of L, into `z`, which starts as zeros or as a seed.
pub fn invert(columns: &Columns, l: &[f64], z: &mut [f64]) {
    let mut targets = columns.targets.iter().rev();
    for j in (0..columns.len()).rev() {
        let below = columns.below(j);
        for a in below.clone().rev() {
            for (b, &target) in (a..below.end).rev().zip(&mut targets) {
                let known = z[target as usize];
                z[a] -= known * l[b];
                if b != a {
                    z[b] -= known * l[a];
                }
            }
        }
        let diagonal = below.start - 1;
        z[diagonal] = below.fold(z[diagonal] + l[diagonal] * l[diagonal], |sum, a| {
            sum - l[a] * z[a]
        });
    }
}
