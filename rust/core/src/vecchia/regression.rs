//! Each point's regression on its neighbours, b = K⁻¹k and d = c − kᵀb, and its gradient.
//!
//! Let F = [K k; kᵀ c] and a = (−b, 1), so that F a = (0, d). Then ∂d = aᵀ ∂F a and ∂b = K⁻¹ (∂F a) without
//! its last entry. So the adjoint of F is g aᵀ with g = (K⁻¹b̄, 0) + d̄ a, and one more solve gives the gradient
//! in any number of parameters.

use std::array::from_fn;

use pulp::{Simd, WithSimd};

use super::batch::{backward, factor, forward, start};
use super::structure::{Offset, Pairs};
use super::{Neighbours, Slopes, Structure, in_parallel};
use crate::correlation::fused;
use crate::lanes::{Buffer, LANES, Lanes, across_lanes, dispatch, dot, minus, plus, times};

/// The rows that a thread takes at once. Sums are formed band by band, so threads do not change them.
const BAND: usize = 1024;

/// Where some values of a neighbourhood determine another to within this share of its variance, what is left
/// is mostly rounding, and each of them is given that much independent variance.
pub const LEAST_VARIANCE: f64 = 1e-10;

/// A sum of structures at some points, plus independent noise.
#[derive(Clone, Copy)]
pub struct Covariance<'a> {
    /// Row-major, with 1 to 3 dimensions.
    pub points: &'a [f64],
    pub dimensions: usize,
    /// At least one.
    pub structures: &'a [Structure],
    /// A variance for each point.
    pub noise: Option<&'a [f64]>,
}

/// What a gradient is of.
#[derive(Clone, Copy)]
pub enum Adjoint<'a> {
    /// A function with these gradients in the weights and the variances.
    Given {
        weights: &'a [f64],
        variances: &'a [f64],
    },
    /// −Σ (log d + |y − bᵀy'|² / d) / 2, where each point has a row y of values and its neighbours have y'.
    Likelihood { values: &'a [f64], columns: usize },
}

pub struct Gradient {
    pub structures: Vec<Slopes>,
    /// In a variance that is added at every point.
    pub nugget: f64,
    /// Along the given change in the noise.
    pub noise: f64,
}

impl Gradient {
    fn zero(structures: usize) -> Gradient {
        Gradient {
            structures: vec![Slopes::default(); structures],
            nugget: 0.0,
            noise: 0.0,
        }
    }

    fn plus(mut self, other: Gradient) -> Gradient {
        for (sum, term) in self.structures.iter_mut().zip(other.structures) {
            sum.variance += term.variance;
            sum.log_scale += term.log_scale;
            sum.shape += term.shape;
            sum.metric = from_fn(|a| from_fn(|b| sum.metric[a][b] + term.metric[a][b]));
        }
        self.nugget += other.nugget;
        self.noise += other.noise;
        self
    }
}

impl Covariance<'_> {
    /// Fills in b, shaped as the table is, and d, which is NaN where the covariance is not valid.
    ///
    /// # Panics
    /// If the sizes disagree.
    pub fn regress(&self, neighbours: Neighbours, weights: &mut [f64], variances: &mut [f64]) {
        let outputs = (weights.chunks_mut(BAND * neighbours.width)).zip(variances.chunks_mut(BAND));
        let tasks = outputs.map(|(weights, variances)| Task::Regress(weights, variances));
        self.run(neighbours, tasks);
    }

    /// Fills in (y − bᵀy') / √d and d, without keeping b. Each point has a row y of values.
    ///
    /// # Panics
    /// If the sizes disagree, or there are no columns.
    pub fn whiten(
        &self,
        neighbours: Neighbours,
        values: &[f64],
        white: &mut [f64],
        variances: &mut [f64],
    ) {
        let columns = white.len() / neighbours.rows;
        let outputs = (white.chunks_mut(BAND * columns)).zip(variances.chunks_mut(BAND));
        let tasks = outputs.map(|(white, variances)| Task::Whiten(values, white, variances));
        self.run(neighbours, tasks);
    }

    /// `change` has a number for each point, and is the direction in which the noise moves.
    ///
    /// # Panics
    /// If the sizes disagree.
    pub fn gradient(
        &self,
        neighbours: Neighbours,
        adjoint: Adjoint,
        change: Option<&[f64]>,
    ) -> Gradient {
        let tasks = (0..neighbours.rows.div_ceil(BAND)).map(|_| Task::PullBack(adjoint, change));
        let zero = Gradient::zero(self.structures.len());
        (self.run(neighbours, tasks).into_iter()).fold(zero, Gradient::plus)
    }

    fn run<'a>(
        &self,
        neighbours: Neighbours,
        tasks: impl Iterator<Item = Task<'a>>,
    ) -> Vec<Gradient> {
        let width = neighbours.width as f64;
        let cycles = neighbours.rows as f64 * width * width * (4.0 + width / 30.0);
        in_parallel(cycles, tasks.enumerate().collect(), |(band, task)| {
            dispatch(Band {
                batch: Batch::new(*self, neighbours),
                first: band * BAND,
                task,
            })
        })
    }
}

enum Task<'a> {
    Regress(&'a mut [f64], &'a mut [f64]),
    Whiten(&'a [f64], &'a mut [f64], &'a mut [f64]),
    PullBack(Adjoint<'a>, Option<&'a [f64]>),
}

struct Band<'a, 'b> {
    batch: Batch<'a>,
    first: usize,
    task: Task<'b>,
}

impl WithSimd for Band<'_, '_> {
    type Output = Gradient;

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, _: S) -> Gradient {
        let (batch, first) = (&mut self.batch, self.first);
        let (neighbours, width) = (batch.neighbours, batch.neighbours.width);
        let mut gradient = Gradient::zero(batch.covariance.structures.len());
        // A batch costs what its longest row does, so rows of one length go together.
        let mut rows: Vec<_> = (first..neighbours.rows.min(first + BAND)).collect();
        rows.sort_by_cached_key(|&row| neighbours.used(row));
        for rows in rows.chunks(LANES) {
            batch.solve::<S>(rows);
            match &mut self.task {
                Task::Regress(weights, variances) => {
                    let (a, last) = (batch.a.first(batch.size), batch.size - 1);
                    for (l, row) in rows.iter().enumerate() {
                        let (own, rest) =
                            weights[(row - first) * width..][..width].split_at_mut(last);
                        own.iter_mut().zip(&*a).for_each(|(b, a)| *b = -a[l]);
                        rest.fill(0.0);
                        variances[row - first] = batch.pivots.first(batch.size)[last][l];
                    }
                }
                Task::Whiten(values, white, variances) => {
                    let (columns, last) = (white.len() / variances.len(), batch.size - 1);
                    let (a, d) = (
                        batch.a.first(batch.size),
                        batch.pivots.first(batch.size)[last],
                    );
                    for (l, row) in rows.iter().enumerate() {
                        variances[row - first] = d[l];
                        let (out, scale) = (
                            &mut white[(row - first) * columns..][..columns],
                            d[l].sqrt().recip(),
                        );
                        for (column, out) in out.iter_mut().enumerate() {
                            let terms = a.iter().zip(&batch.members);
                            *out = scale
                                * terms.fold(0.0, |sum, (a, j)| {
                                    fused::<S>(a[l], values[j[l] * columns + column], sum)
                                });
                        }
                    }
                }
                &mut Task::PullBack(adjoint, change) => {
                    batch.seed::<S>(rows, adjoint);
                    batch.pull_back::<S>(change, &mut gradient);
                }
            }
        }
        gradient
    }
}

/// Some neighbourhoods of `size` points, the regressed one last.
struct Batch<'a> {
    covariance: Covariance<'a>,
    neighbours: Neighbours<'a>,
    size: usize,
    members: Vec<[usize; LANES]>,
    offsets: Vec<Offset>,
    turned: Vec<Offset>,
    pairs: Vec<Pairs>,
    /// 1 for a real point and 0 for padding.
    real: Buffer,
    lower: Buffer,
    pivots: Buffer,
    a: Buffer,
    g: Buffer,
    work: Buffer,
}

impl<'a> Batch<'a> {
    fn new(covariance: Covariance<'a>, neighbours: Neighbours<'a>) -> Self {
        let size = neighbours.width + 1;
        let pairs = covariance
            .structures
            .iter()
            .map(|_| Pairs::new(start(size)));
        Batch {
            covariance,
            neighbours,
            size,
            members: vec![[0; LANES]; size],
            offsets: vec![[[0.0; LANES]; 3]; size],
            turned: vec![[[0.0; LANES]; 3]; size],
            pairs: pairs.collect(),
            real: Buffer::new(size),
            lower: Buffer::new(start(size)),
            pivots: Buffer::new(size),
            a: Buffer::new(size),
            g: Buffer::new(size),
            work: Buffer::new(start(size + 1)),
        }
    }

    /// Finds the points of some rows, the longest last, and says whether any is padding.
    #[inline(always)]
    fn gather(&mut self, rows: &[usize]) -> bool {
        let last = self.neighbours.used(rows[rows.len() - 1]);
        self.size = last + 1;
        for l in 0..LANES {
            let row = rows[l.min(rows.len() - 1)];
            for (member, &j) in self.members.iter_mut().zip(self.neighbours.row(row)) {
                member[l] = j as usize;
            }
            self.members[last][l] = self.neighbours.first + row;
        }
        let (points, dimensions) = (self.covariance.points, self.covariance.dimensions);
        for k in 0..dimensions {
            let origin = self.members[last].map(|j| points[j * dimensions + k]);
            for (offset, member) in self.offsets.iter_mut().zip(&self.members[..=last]) {
                for l in 0..LANES {
                    offset[k][l] = points[member[l] * dimensions + k] - origin[l];
                }
            }
        }
        let (real, own, mut padded) = (self.real.first(self.size), self.members[last], false);
        for (real, member) in real.iter_mut().zip(&self.members[..last]) {
            *real = from_fn(|l| if member[l] == own[l] { 0.0 } else { 1.0 });
            padded |= (0..LANES).fold(false, |any, l| any | (member[l] == own[l]));
        }
        real[last] = [1.0; LANES];
        padded
    }

    /// Factors F, and finds a.
    #[inline(always)]
    fn solve<S: Simd>(&mut self, rows: &[usize]) {
        let (padded, size, mut variance) = (self.gather(rows), self.size, 0.0);
        for (structure, pairs) in self.covariance.structures.iter().zip(&mut self.pairs) {
            structure.evaluate::<S>(&self.offsets[..size], &mut self.turned, pairs);
            variance += structure.variance;
        }
        let (least, mut diagonal) = (LEAST_VARIANCE * variance, [variance; LANES]);
        for retry in [false, true] {
            self.assemble::<S>(padded, diagonal);
            let pivots = self.pivots.first(size);
            factor::<S>(self.lower.first(start(size)), pivots, self.work.first(size));
            let (bound, mut sound) = (if retry { 0.0 } else { least }, [true; LANES]);
            for pivot in &*pivots {
                sound = from_fn(|l| sound[l] & (pivot[l] > bound));
            }
            if sound == [true; LANES] {
                break;
            }
            for l in (0..LANES).filter(|&l| !sound[l]) {
                diagonal[l] += least;
                pivots[size - 1][l] = f64::NAN;
            }
        }
        let a = self.a.first(size);
        a.fill([0.0; LANES]);
        a[size - 1] = [1.0; LANES];
        backward::<S>(self.lower.first(start(size)), a);
    }

    /// Forms F, given its diagonal without the noise.
    #[inline(always)]
    fn assemble<S: Simd>(&mut self, padded: bool, diagonal: Lanes) {
        let (size, lower) = (self.size, self.lower.first(start(self.size)));
        let each = self.covariance.structures.iter().zip(&mut self.pairs);
        for (k, (structure, pairs)) in each.enumerate() {
            for (sum, rho) in lower.iter_mut().zip(pairs.correlations.first(start(size))) {
                let before = if k == 0 { [0.0; LANES] } else { *sum };
                *sum = plus::<S>([structure.variance; LANES], *rho, before);
                across_lanes();
            }
        }
        let (real, pivots) = (self.real.first(size), self.pivots.first(size));
        for i in (0..size).filter(|_| padded) {
            for (entry, other) in lower[start(i)..].iter_mut().zip(&real[..i]) {
                *entry = times(*entry, times(real[i], *other));
                across_lanes();
            }
        }
        for (pivot, member) in pivots.iter_mut().zip(&self.members) {
            *pivot = diagonal;
            if let Some(noise) = self.covariance.noise {
                for l in 0..LANES {
                    pivot[l] += noise[member[l]];
                }
            }
        }
    }

    /// Leaves (b̄, d̄) in g.
    #[inline(always)]
    fn seed<S: Simd>(&mut self, rows: &[usize], adjoint: Adjoint) {
        let (size, last) = (self.size, self.size - 1);
        let g = self.g.first(size);
        g.fill([0.0; LANES]);
        match adjoint {
            Adjoint::Given { weights, variances } => {
                for (l, &row) in rows.iter().enumerate() {
                    let own = &weights[row * self.neighbours.width..][..last];
                    g.iter_mut().zip(own).for_each(|(g, &b)| g[l] = b);
                    g[last][l] = variances[row];
                }
            }
            Adjoint::Likelihood { values, columns } => {
                let inverse = self.pivots.first(size)[last].map(f64::recip);
                let (y, mut in_variance) = (self.work.first(size), inverse);
                for column in 0..columns {
                    let mut error = [0.0; LANES];
                    for ((y, a), member) in y.iter_mut().zip(self.a.first(size)).zip(&self.members)
                    {
                        for l in 0..LANES {
                            y[l] = values[member[l] * columns + column];
                        }
                        error = plus::<S>(*a, *y, error);
                        across_lanes();
                    }
                    let scaled = times(error, inverse);
                    in_variance = minus::<S>(scaled, scaled, in_variance);
                    for (g, y) in g.iter_mut().zip(&*y) {
                        *g = plus::<S>(scaled, *y, *g);
                        across_lanes();
                    }
                }
                g[last] = times(in_variance, [-0.5; LANES]);
            }
        }
        let counted = from_fn(|l| if l < rows.len() { 1.0 } else { 0.0 });
        for (g, real) in g.iter_mut().zip(self.real.first(size)) {
            *g = times(*g, times(*real, counted));
            across_lanes();
        }
    }

    #[inline(always)]
    fn pull_back<S: Simd>(&mut self, change: Option<&[f64]>, gradient: &mut Gradient) {
        let (size, last) = (self.size, self.size - 1);
        let (lower, a, g) = (
            self.lower.first(start(size)),
            self.a.first(size),
            self.g.first(size),
        );
        // With F = L D Lᵀ, a is L⁻ᵀ(0, 1), so the same substitution adds d̄ a.
        forward::<S>(lower, &mut g[..last]);
        for (g, pivot) in g.iter_mut().zip(self.pivots.first(last)) {
            *g = from_fn(|l| g[l] / pivot[l]);
            across_lanes();
        }
        backward::<S>(lower, g);
        for i in 1..size {
            for ((entry, aj), gj) in lower[start(i)..].iter_mut().zip(&a[..i]).zip(&*g) {
                *entry = plus::<S>(g[i], *aj, times(*gj, a[i]));
                across_lanes();
            }
        }
        let trace = dot::<S>(g, a);
        gradient.nugget += trace;
        if let Some(change) = change {
            for (g, member) in g.iter_mut().zip(&self.members) {
                for l in 0..LANES {
                    g[l] *= change[member[l]];
                }
            }
            gradient.noise += dot::<S>(g, a);
        }
        let each = self.covariance.structures.iter().zip(&mut self.pairs);
        for ((structure, pairs), slopes) in each.zip(&mut gradient.structures) {
            let work = self.work.first(start(size));
            structure.pull_back::<S>(&self.offsets[..size], pairs, lower, work, slopes);
            slopes.variance += trace;
        }
    }
}
