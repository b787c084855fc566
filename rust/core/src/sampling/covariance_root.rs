//! Unconstrained coordinates u for a covariance matrix Σ = L Lᵀ: one for each variable, then one for each pair.
//!
//! Matrices are row-major. Jacobians leave out their constants.

use std::f64::consts::FRAC_1_SQRT_2;

use super::truncated::normal_quantile;

const DENSITY_AT_ZERO: f64 = 0.398_942_280_401_432_7;

pub enum RootCoordinates {
    /// u is the log of L's diagonal, then the entries below it over their column's diagonal, in the units
    /// that these variances set.
    Regressions { variances: Vec<f64> },
    /// u is the probit of sd / (sd + scale) for each variable, then those of the partial correlations.
    Correlations { scales: Vec<f64> },
}

/// Φ(t) and Φ(−t), each to full relative accuracy.
fn both_tails(t: f64) -> (f64, f64) {
    let small = 0.5 * libm::erfc(t.abs() * FRAC_1_SQRT_2);
    if t > 0.0 {
        (1.0 - small, small)
    } else {
        (small, 1.0 - small)
    }
}

/// The t of this sign whose smaller tail is `small`.
fn probit(small: f64, sign: f64) -> f64 {
    normal_quantile(small.ln()).copysign(sign)
}

fn bell(t: f64) -> f64 {
    DENSITY_AT_ZERO * (-0.5 * t * t).exp()
}

fn ratio(variances: &[f64], i: usize, j: usize) -> f64 {
    (variances[i] / variances[j]).sqrt()
}

/// Where u has the pair with j < i.
pub(super) fn place(p: usize, i: usize, j: usize) -> usize {
    p + i * (i - 1) / 2 + j
}

impl RootCoordinates {
    pub fn dim(&self) -> usize {
        match self {
            Self::Regressions { variances } => variances.len(),
            Self::Correlations { scales } => scales.len(),
        }
    }

    /// L and log |dΣ/du|, unless u is so far out that Σ leaves floating point.
    pub(super) fn root(&self, u: &[f64]) -> Option<(Vec<f64>, f64)> {
        let p = self.dim();
        let (sizes, shapes) = u.split_at(p);
        let within = |values: &[f64], limit: f64| values.iter().all(|t| t.abs() <= limit);
        let (mut root, mut jacobian) = (vec![0.0; p * p], 0.0);
        match self {
            Self::Regressions { variances } => {
                within(sizes, 150.0).then_some(())?;
                for i in 0..p {
                    for j in 0..i {
                        root[i * p + j] =
                            u[place(p, i, j)] * ratio(variances, i, j) * root[j * p + j];
                    }
                    root[i * p + i] = sizes[i].exp();
                    jacobian += 2.0 * (p - i) as f64 * sizes[i];
                }
            }
            Self::Correlations { scales } => {
                (within(sizes, 15.0) && within(shapes, 8.0)).then_some(())?;
                for i in 0..p {
                    let (up, down) = both_tails(sizes[i]);
                    let mut remaining = scales[i] * up / down;
                    jacobian += (p + 1) as f64 * remaining.ln()
                        - 0.5 * sizes[i] * sizes[i]
                        - (up * down).ln();
                    for j in 0..i {
                        // With partial correlation z, 1 − z² = 4 Φ(t) Φ(−t) and dR = Π (1 − z²)^((p − j − 2) / 2) dz.
                        let t = u[place(p, i, j)];
                        let (up, down) = both_tails(t);
                        root[i * p + j] = remaining * (up - down);
                        remaining *= (4.0 * up * down).sqrt();
                        jacobian += 0.5 * ((p - j - 2) as f64 * (4.0 * up * down).ln() - t * t);
                    }
                    root[i * p + i] = remaining;
                }
            }
        }
        Some((root, jacobian))
    }

    /// The inverse of `root`.
    pub(super) fn of_root(&self, root: &[f64]) -> Vec<f64> {
        let p = self.dim();
        let mut u = vec![0.0; p * (p + 1) / 2];
        for (i, row) in root.chunks_exact(p).enumerate() {
            match self {
                Self::Regressions { variances } => {
                    for j in 0..i {
                        u[place(p, i, j)] = row[j] / root[j * p + j] / ratio(variances, i, j);
                    }
                    u[i] = row[i].ln();
                }
                Self::Correlations { scales } => {
                    let mut squares = row[i] * row[i];
                    for j in (0..i).rev() {
                        // (1 − |z|) / 2, without cancellation.
                        let length = (squares + row[j] * row[j]).sqrt();
                        let small = squares / (2.0 * length * (length + row[j].abs()));
                        u[place(p, i, j)] = probit(small, row[j]);
                        squares += row[j] * row[j];
                    }
                    let sd = squares.sqrt();
                    u[i] = probit(sd.min(scales[i]) / (sd + scales[i]), sd - scales[i]);
                }
            }
        }
        u
    }

    /// The gradient in u of ⟨`in_root`, L⟩ + log |dΣ/du|.
    pub(super) fn pull_back(&self, u: &[f64], root: &[f64], in_root: &[f64]) -> Vec<f64> {
        let (p, mut gradient) = (self.dim(), vec![0.0; u.len()]);
        let in_log = |i: usize, j: usize| in_root[i * p + j] * root[i * p + j];
        match self {
            Self::Regressions { variances } => {
                for j in 0..p {
                    gradient[j] = 2.0 * (p - j) as f64 + (j..p).map(|i| in_log(i, j)).sum::<f64>();
                    for i in j + 1..p {
                        gradient[place(p, i, j)] =
                            in_root[i * p + j] * ratio(variances, i, j) * root[j * p + j];
                    }
                }
            }
            Self::Correlations { .. } => {
                for i in 0..p {
                    // The length of the rest of the row, and the gradient in its logarithm.
                    let (mut remaining, mut tail) = (root[i * p + i], in_log(i, i));
                    for j in (0..i).rev() {
                        let t = u[place(p, i, j)];
                        let (up, down) = both_tails(t);
                        remaining /= (4.0 * up * down).sqrt();
                        let shrinking = 0.5 * (tail + (p - j - 2) as f64) * (1.0 / up - 1.0 / down);
                        gradient[place(p, i, j)] =
                            bell(t) * (2.0 * in_root[i * p + j] * remaining + shrinking) - t;
                        tail += in_log(i, j);
                    }
                    let (t, (up, down)) = (u[i], both_tails(u[i]));
                    gradient[i] = bell(t)
                        * ((tail + (p + 1) as f64) / (up * down) - 1.0 / up + 1.0 / down)
                        - t;
                }
            }
        }
        gradient
    }

    /// The lower triangular `in_root` for which `pull_back` gives this gradient.
    pub(super) fn push_forward(&self, u: &[f64], root: &[f64], gradient: &[f64]) -> Vec<f64> {
        let (p, mut in_root) = (self.dim(), vec![0.0; root.len()]);
        match self {
            Self::Regressions { variances } => {
                for j in 0..p {
                    let mut in_log = gradient[j] - 2.0 * (p - j) as f64;
                    for i in j + 1..p {
                        let k = place(p, i, j);
                        in_root[i * p + j] =
                            gradient[k] / (ratio(variances, i, j) * root[j * p + j]);
                        in_log -= gradient[k] * u[k];
                    }
                    in_root[j * p + j] = in_log / root[j * p + j];
                }
            }
            Self::Correlations { scales } => {
                for i in 0..p {
                    // The steps of `pull_back` in reverse, each solved for the entry that it adds.
                    let (t, (up, down)) = (u[i], both_tails(u[i]));
                    let mut remaining = scales[i] * up / down;
                    let mut tail =
                        (gradient[i] + t) / bell(t) * up * down + down - up - (p + 1) as f64;
                    for j in 0..i {
                        let k = place(p, i, j);
                        let (t, (up, down)) = (u[k], both_tails(u[k]));
                        let along = 2.0 * up * down * (gradient[k] + t) / bell(t);
                        in_root[i * p + j] =
                            (along + (tail + (p - j - 2) as f64) * (up - down)) / remaining;
                        tail -= in_root[i * p + j] * root[i * p + j];
                        remaining *= (4.0 * up * down).sqrt();
                    }
                    in_root[i * p + i] = tail / remaining;
                }
            }
        }
        in_root
    }
}
