//! Building the matrices that a sampler factors.

use std::array::from_fn;
use std::ops::Range;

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

/// One row of a lookup at a time. The outcomes at a site come together, and share their row.
struct Line<'a> {
    lookup: &'a Lookup<'a>,
    /// Whether the columns are the table's own, so that there is nothing to gather.
    consecutive: bool,
    gathered: Vec<f64>,
    /// The first row of the matrix that `gathered` does not serve.
    end: usize,
}

impl<'a> Line<'a> {
    fn new(lookup: &'a Lookup<'a>) -> Self {
        let width = lookup.columns.len();
        Self {
            lookup,
            consecutive: lookup.columns.iter().copied().eq(0..width as isize),
            gathered: vec![0.0; width],
            end: 0,
        }
    }

    #[inline(always)]
    fn span(&self, a: usize) -> Range<usize> {
        let start = self.lookup.rows[a] as usize * self.lookup.width;
        start..start + self.lookup.width
    }

    /// Row `a`, which is right at least up to the diagonal if `lower`. Rows are asked for in order.
    #[inline(always)]
    fn at(&mut self, a: usize, lower: bool) -> &[f64] {
        let Lookup { rows, columns, .. } = *self.lookup;
        let line = &self.lookup.table[self.span(a)];
        if a >= self.end {
            self.end = a + rows[a..].iter().take_while(|&&row| row == rows[a]).count();
            if !self.consecutive {
                let needed = if lower { &columns[..self.end] } else { columns };
                let entries = self.gathered.iter_mut().zip(needed);
                entries.for_each(|(v, &b)| *v = line[b as usize]);
            }
        }
        if self.consecutive {
            line
        } else {
            &self.gathered
        }
    }

    /// After the last row that shares this line, moves their summed adjoint to the table's.
    #[inline(always)]
    fn scatter(&self, a: usize, sums: &mut [f64], table: &mut [f64]) {
        if a + 1 == self.end {
            let line = &mut table[self.span(a)];
            for (sum, &b) in sums[..=a].iter_mut().zip(self.lookup.columns) {
                line[b as usize] += std::mem::take(sum);
            }
        }
    }
}

#[inline(always)]
fn multiply(values: &mut [f64], by: &[f64]) {
    values.iter_mut().zip(by).for_each(|(v, b)| *v *= b);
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
    let mut lines: Vec<Line> = kernels.iter().map(Line::new).collect();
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
                for line in &mut lines {
                    multiply(products, line.at(a, lower));
                }
                row.iter_mut()
                    .zip(products.iter())
                    .for_each(|(o, p)| *o += p);
            }
        },
    );
}

/// The gradients of ⟨W, (U Uᵀ) ∘ K₁ ∘ K₂ ∘ …⟩ in U and, but for making them symmetric, in each table.
///
/// W is symmetric and row-major, and only its lower triangle is read. A lookup's rows are its columns.
///
/// # Panics
/// If the sizes disagree or an index is out of range.
pub fn pull_back_term(
    weights: &[f64],
    kernels: &[Lookup<'_>],
    left: &[f64],
    rank: usize,
) -> (Vec<f64>, Vec<Vec<f64>>) {
    let mut tables: Vec<Vec<f64>> = kernels
        .iter()
        .map(|kernel| vec![0.0; kernel.table.len()])
        .collect();
    if left.is_empty() {
        return (Vec::new(), tables);
    }
    let size = left.len() / rank;
    let transposed: Vec<f64> = (0..rank)
        .flat_map(|r| left[r..].iter().step_by(rank).copied())
        .collect();
    let mut slopes = vec![0.0; left.len()];
    let mut lines: Vec<Line> = kernels.iter().map(Line::new).collect();
    let mut sums = vec![vec![0.0; size]; kernels.len()];
    let (mut joint, mut products, mut scaled) = (vec![1.0; size], vec![0.0; size], vec![0.0; size]);
    pulp::Arch::new().dispatch(
        #[inline(always)]
        || {
            for (a, row) in weights.chunks_exact(size).enumerate() {
                let columns = transposed.chunks_exact(size);
                let ranks = columns.zip(slopes.chunks_exact_mut(size));
                if let [line] = &mut lines[..] {
                    let kernel = line.at(a, true);
                    ranks.for_each(|(u, slope)| {
                        pull_back_row(a, row, kernel, u, slope, &mut sums[0])
                    });
                    line.scatter(a, &mut sums[0], &mut tables[0]);
                    continue;
                }
                joint[..=a].fill(1.0);
                for line in &mut lines {
                    multiply(&mut joint[..=a], line.at(a, true));
                }
                products[..=a].fill(0.0);
                ranks.for_each(|(u, slope)| pull_back_row(a, row, &joint, u, slope, &mut products));
                for (k, (sums, table)) in sums.iter_mut().zip(&mut tables).enumerate() {
                    let scaled = &mut scaled[..=a];
                    scaled.copy_from_slice(&products[..=a]);
                    for other in (0..lines.len()).filter(|&other| other != k) {
                        multiply(scaled, lines[other].at(a, true));
                    }
                    sums.iter_mut().zip(&*scaled).for_each(|(t, s)| *t += s);
                    lines[k].scatter(a, sums, table);
                }
            }
        },
    );
    (
        (0..left.len())
            .map(|k| slopes[k % rank * size + k / rank])
            .collect(),
        tables,
    )
}

/// Adds row `a`'s part in the gradients of ⟨W, (u uᵀ) ∘ K⟩, in u and in K's row, in one pass.
///
/// An entry below the diagonal stands for its mirror image too.
#[inline(always)]
fn pull_back_row(a: usize, w: &[f64], k: &[f64], u: &[f64], in_u: &mut [f64], in_k: &mut [f64]) {
    // Eight running sums, which the compiler keeps in vector registers.
    let (twice, whole, mut dots) = (2.0 * u[a], a - a % 8, [0.0; 8]);
    let [ws, ks, us] = [w, k, u].map(|each| each[..whole].as_chunks::<8>().0);
    let outputs = in_u
        .as_chunks_mut::<8>()
        .0
        .iter_mut()
        .zip(in_k.as_chunks_mut::<8>().0);
    for (((w, k), u), (in_u, in_k)) in ws.iter().zip(ks).zip(us).zip(outputs) {
        let (w, k, u, old_u, old_k) = (*w, *k, *u, *in_u, *in_k);
        dots = from_fn(|b| dots[b] + w[b] * k[b] * u[b]);
        *in_u = from_fn(|b| old_u[b] + twice * (w[b] * k[b]));
        *in_k = from_fn(|b| old_k[b] + twice * w[b] * u[b]);
    }
    for b in whole..a {
        dots[0] += w[b] * k[b] * u[b];
        in_u[b] += twice * w[b] * k[b];
        in_k[b] += twice * w[b] * u[b];
    }
    in_u[a] += 2.0 * dots.iter().sum::<f64>() + twice * w[a] * k[a];
    in_k[a] += w[a] * u[a] * u[a];
}
