//! Building the matrices that a sampler factors.

/// `out[targets[k]] += values[k]`.
///
/// # Panics
/// If a target is out of range.
pub fn scatter_add(out: &mut [f64], targets: &[u32], values: &[f64]) {
    for (&target, value) in targets.iter().zip(values) {
        out[target as usize] += value;
    }
}

/// The matrix whose entry (a, b) is `table[rows[a], columns[b]]`.
pub struct Lookup<'a> {
    /// Row-major, with `width` columns.
    pub table: &'a [f64],
    pub width: usize,
    pub rows: &'a [isize],
    pub columns: &'a [isize],
}

/// `out += (U Vᵀ) ∘ K₁ ∘ K₂ ∘ …`, on the lower triangle alone if `lower`.
///
/// `out`, `left` (U) and `right` (V) are row-major, the last two with `rank` columns.
///
/// # Panics
/// If the sizes disagree or an index is out of range.
pub fn add_term(
    out: &mut [f64],
    kernels: &[Lookup<'_>],
    left: &[f64],
    right: &[f64],
    rank: usize,
    lower: bool,
) {
    if out.is_empty() || rank == 0 {
        return;
    }
    let width = right.len() / rank;
    let transposed: Vec<f64> = (0..rank)
        .flat_map(|r| right[r..].iter().step_by(rank).copied())
        .collect();
    let mut products = vec![0.0; width];
    let consecutive: Vec<bool> = kernels
        .iter()
        .map(|kernel| kernel.columns.iter().copied().eq(0..width as isize))
        .collect();
    let rows = out.chunks_exact_mut(width).zip(left.chunks_exact(rank));
    pulp::Arch::new().dispatch(
        #[inline(always)]
        || {
            for (a, (row, weights)) in rows.enumerate() {
                if weights.iter().all(|&weight| weight == 0.0) {
                    continue;
                }
                let products = &mut products[..if lower { a + 1 } else { width }];
                products.fill(0.0);
                for (&weight, column) in weights.iter().zip(transposed.chunks_exact(width)) {
                    products
                        .iter_mut()
                        .zip(column)
                        .for_each(|(p, v)| *p += weight * v);
                }
                for (kernel, &consecutive) in kernels.iter().zip(&consecutive) {
                    let line =
                        &kernel.table[kernel.rows[a] as usize * kernel.width..][..kernel.width];
                    if consecutive {
                        products.iter_mut().zip(line).for_each(|(p, k)| *p *= k);
                    } else {
                        let entries = products.iter_mut().zip(kernel.columns);
                        entries.for_each(|(p, &b)| *p *= line[b as usize]);
                    }
                }
                row.iter_mut()
                    .zip(products.iter())
                    .for_each(|(o, p)| *o += p);
            }
        },
    );
}
