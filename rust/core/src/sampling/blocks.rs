//! Many small Gaussian posteriors side by side, each with precision H = G + Σₖ sₖ Bₖ = L Lᵀ and shift h.
//!
//! They map a point w, as it stands under the reference blocks, to x = L⁻ᵀ (L⁻¹h + ξ), where
//! ξ = L₀ᵀw − L₀⁻¹h. Neighbours in a smooth sequence may share one H, and eight of those fill the lanes of a
//! vector.

use std::array::from_fn;

use crate::lanes::{LANES, Lanes, times};

#[inline(always)]
fn plus_product(sum: Lanes, a: Lanes, b: Lanes) -> Lanes {
    from_fn(|l| sum[l] + a[l] * b[l])
}

#[inline(always)]
fn add_multiple(sums: &mut [Lanes], factor: Lanes, terms: &[Lanes]) {
    sums.iter_mut()
        .zip(terms)
        .for_each(|(sum, &term)| *sum = plus_product(*sum, factor, term));
}

#[inline(always)]
fn less_dot(start: Lanes, a: &[Lanes], b: &[Lanes]) -> Lanes {
    a.iter()
        .zip(b)
        .fold(start, |sum, (a, b)| from_fn(|l| sum[l] - a[l] * b[l]))
}

/// Posteriors from `first` on, `members` of which lie one after another in each lane and share its H.
struct Group {
    first: usize,
    members: usize,
    /// The means of the members' G and sₖ.
    data: Vec<Lanes>,
    weights: Vec<Lanes>,
    reference: Roots,
    /// For each member, h and L₀⁻¹h.
    shifts: Vec<Lanes>,
    centres: Vec<Lanes>,
}

impl Group {
    #[inline(always)]
    fn row(&self, member: usize, lane: usize) -> usize {
        self.first + lane * self.members + member
    }

    /// 1 in the lanes where a member exists.
    #[inline(always)]
    fn live(&self, member: usize, count: usize) -> Lanes {
        from_fn(|l| f64::from(self.row(member, l) < count))
    }

    /// The last row stands in for members that do not exist.
    #[inline(always)]
    fn read(&self, member: usize, rows: &[f64], out: &mut [Lanes]) {
        let starts: [usize; LANES] =
            from_fn(|l| (self.row(member, l) * out.len()).min(rows.len() - out.len()));
        out.iter_mut()
            .enumerate()
            .for_each(|(j, entry)| *entry = from_fn(|l| rows[starts[l] + j]));
    }

    #[inline(always)]
    fn write(&self, member: usize, values: &[Lanes], rows: &mut [f64]) {
        for l in 0..LANES {
            let row = rows.iter_mut().skip(self.row(member, l) * values.len());
            row.zip(values).for_each(|(entry, value)| *entry = value[l]);
        }
    }

    fn mean(&self, rows: &[f64], width: usize) -> Vec<Lanes> {
        let (mut mean, mut one) = (vec![[0.0; LANES]; width], vec![[0.0; LANES]; width]);
        for member in 0..self.members {
            self.read(member, rows, &mut one);
            add_multiple(&mut mean, [(self.members as f64).recip(); LANES], &one);
        }
        mean
    }

    /// Overwrites w with L⁻¹h + ξ, and `centre` with L⁻¹h.
    #[inline(always)]
    fn whiten(&self, member: usize, roots: &Roots, w: &mut [Lanes], centre: &mut [Lanes]) {
        let span = member * w.len()..(member + 1) * w.len();
        centre.copy_from_slice(&self.shifts[span.clone()]);
        roots.solve(centre);
        self.reference.multiply_transposed(w);
        add_multiple(w, [1.0; LANES], centre);
        add_multiple(w, [-1.0; LANES], &self.centres[span]);
    }
}

/// Row-major lower triangles, with the reciprocals of their diagonals.
struct Roots {
    entries: Vec<Lanes>,
    reciprocals: Vec<Lanes>,
}

impl Roots {
    fn new(size: usize) -> Self {
        Self {
            entries: vec![[0.0; LANES]; size * size],
            reciprocals: vec![[0.0; LANES]; size],
        }
    }

    #[inline(always)]
    fn multiply(&self, x: &mut [Lanes]) {
        for (i, row) in self.entries.chunks_exact(x.len()).enumerate().rev() {
            x[i] = less_dot([0.0; LANES], &x[..=i], row).map(|value| -value);
        }
    }

    #[inline(always)]
    fn multiply_transposed(&self, x: &mut [Lanes]) {
        for (i, row) in self.entries.chunks_exact(x.len()).enumerate() {
            let value = std::mem::take(&mut x[i]);
            add_multiple(&mut x[..=i], value, row);
        }
    }

    /// A matrix that is not positive definite leaves NaN.
    #[inline(always)]
    fn factor(&mut self, data: &[Lanes], weights: &[Lanes], blocks: &[f64]) {
        let b = self.reciprocals.len();
        for i in 0..b {
            let (done, row) = self.entries.split_at_mut(i * b);
            for j in 0..=i {
                let prior = weights
                    .iter()
                    .zip(blocks[i * b + j..].iter().step_by(b * b));
                let entry = prior.fold(data[i * b + j], |sum, (&s, &block)| {
                    plus_product(sum, s, [block; LANES])
                });
                if j < i {
                    row[j] = times(
                        less_dot(entry, &row[..j], &done[j * b..]),
                        self.reciprocals[j],
                    );
                } else {
                    row[i] = less_dot(entry, &row[..i], &row[..i]).map(f64::sqrt);
                    self.reciprocals[i] = row[i].map(f64::recip);
                }
            }
        }
    }

    #[inline(always)]
    fn solve(&self, x: &mut [Lanes]) {
        for (i, row) in self.entries.chunks_exact(x.len()).enumerate() {
            x[i] = times(less_dot(x[i], &x[..i], row), self.reciprocals[i]);
        }
    }

    /// Applies L⁻ᵀ to the entries from `first` on, which need none of the others.
    #[inline(always)]
    fn solve_transposed(&self, x: &mut [Lanes], first: usize) {
        for (i, row) in self
            .entries
            .chunks_exact(x.len())
            .enumerate()
            .skip(first)
            .rev()
        {
            x[i] = times(x[i], self.reciprocals[i]);
            let minus = x[i].map(|value| -value);
            add_multiple(&mut x[first..i], minus, &row[first..]);
        }
    }
}

pub struct BlockPosteriors {
    count: usize,
    size: usize,
    terms: usize,
    groups: Vec<Group>,
}

impl BlockPosteriors {
    /// The slices have a row for each posterior: its mean under the reference blocks, its G and its sₖ.
    /// If `smooth`, those change slowly along the rows, and most quickly at the start.
    ///
    /// # Panics
    /// If the sizes disagree or there is no posterior.
    pub fn new(
        size: usize,
        means: &[f64],
        data: &[f64],
        weights: &[f64],
        reference_blocks: &[f64],
        smooth: bool,
    ) -> Self {
        let (count, terms) = (means.len() / size, reference_blocks.len() / (size * size));
        let (mut groups, mut first) = (Vec::new(), 0);
        while first < count {
            let most = if smooth { size / 2 } else { 1 };
            let members = (1 + first / 4)
                .min(most)
                .clamp(1, (count - first).div_ceil(LANES));
            let shifts = vec![[0.0; LANES]; members * size];
            let mut group = Group {
                first,
                members,
                data: Vec::new(),
                weights: Vec::new(),
                reference: Roots::new(size),
                centres: shifts.clone(),
                shifts,
            };
            (group.data, group.weights) =
                (group.mean(data, size * size), group.mean(weights, terms));
            group
                .reference
                .factor(&group.data, &group.weights, reference_blocks);
            for member in 0..members {
                let (span, mut x) = (member * size..(member + 1) * size, vec![[0.0; LANES]; size]);
                group.read(member, means, &mut x);
                group.reference.multiply_transposed(&mut x);
                group.centres[span.clone()].copy_from_slice(&x);
                group.reference.multiply(&mut x);
                group.shifts[span].copy_from_slice(&x);
            }
            first += members * LANES;
            groups.push(group);
        }
        Self {
            count,
            size,
            terms,
            groups,
        }
    }

    /// The numbers of posteriors, of their components and of the Bₖ.
    pub fn shape(&self) -> [usize; 3] {
        [self.count, self.size, self.terms]
    }

    /// x and log |dx/dw|.
    pub fn stretch(&self, blocks: &[f64], w: &[f64]) -> (Vec<f64>, f64) {
        let (b, mut out, mut log_jacobian) = (self.size, vec![0.0; w.len()], 0.0);
        let (mut roots, [mut x, mut centre]) = (Roots::new(b), from_fn(|_| vec![[0.0; LANES]; b]));
        pulp::Arch::new().dispatch(
            #[inline(always)]
            || {
                for group in &self.groups {
                    roots.factor(&group.data, &group.weights, blocks);
                    let ratios = (0..b)
                        .map(|i| times(group.reference.entries[i * b + i], roots.reciprocals[i]));
                    let logs = ratios.fold([1.0; LANES], times).map(f64::ln);
                    for member in 0..group.members {
                        group.read(member, w, &mut x);
                        group.whiten(member, &roots, &mut x, &mut centre);
                        roots.solve_transposed(&mut x, 0);
                        group.write(member, &x, &mut out);
                        log_jacobian += times(logs, group.live(member, self.count))
                            .iter()
                            .sum::<f64>();
                    }
                }
            },
        );
        (out, log_jacobian)
    }

    /// The gradients in w and in the Bₖ of ⟨`slope`, x⟩ + log |dx/dw|.
    pub fn pull_back(&self, blocks: &[f64], w: &[f64], slope: &[f64]) -> (Vec<f64>, Vec<f64>) {
        let (b, mut in_w, mut roots) = (self.size, vec![0.0; w.len()], Roots::new(self.size));
        let (mut sums, mut middle) = (vec![[0.0; LANES]; blocks.len()], vec![[0.0; LANES]; b * b]);
        let [mut white, mut centre, mut t] = from_fn(|_| vec![[0.0; LANES]; b]);
        pulp::Arch::new().dispatch(
            #[inline(always)]
            || {
                for group in &self.groups {
                    roots.factor(&group.data, &group.weights, blocks);
                    middle.fill([0.0; LANES]);
                    // With t = L⁻¹ slope and c = L⁻¹h, the adjoint of H is −L⁻ᵀ M L⁻¹ / 2 for the symmetric M
                    // whose lower triangle is that of (ξ + c) tᵀ + t cᵀ + I.
                    for member in 0..group.members {
                        let live = group.live(member, self.count);
                        group.read(member, w, &mut white);
                        group.whiten(member, &roots, &mut white, &mut centre);
                        group.read(member, slope, &mut t);
                        roots.solve(&mut t);
                        for (i, row) in middle.chunks_exact_mut(b).enumerate() {
                            add_multiple(&mut row[..=i], times(white[i], live), &t);
                            add_multiple(&mut row[..=i], times(t[i], live), &centre);
                            row[i] = plus_product(row[i], live, live);
                        }
                        group.reference.multiply(&mut t);
                        group.write(member, &t, &mut in_w);
                    }
                    (0..b).for_each(|i| (0..i).for_each(|j| middle[j * b + i] = middle[i * b + j]));
                    middle
                        .chunks_exact_mut(b)
                        .for_each(|row| roots.solve_transposed(row, 0));
                    for j in 0..b {
                        (j..b).for_each(|i| t[i] = middle[i * b + j]);
                        roots.solve_transposed(&mut t, j);
                        for (k, &weight) in group.weights.iter().enumerate() {
                            add_multiple(
                                &mut sums[(k * b + j) * b + j..][..b - j],
                                weight,
                                &t[j..],
                            );
                        }
                    }
                }
            },
        );
        let in_blocks = (0..blocks.len()).map(|at| {
            let (k, i, j) = (at / (b * b), at / b % b, at % b);
            -0.5 * sums[(k * b + i.min(j)) * b + i.max(j)].iter().sum::<f64>()
        });
        (in_w, in_blocks.collect())
    }
}
