//! A Gaussian vector whose signs are known.

use crate::families::log_normal_cdf;

/// A standard normal draw above `bound`: by rejection from the normal or, further out, from Robert's
/// (1995) shifted exponential.
fn above(bound: f64, uniform: &mut impl FnMut() -> f64) -> f64 {
    let rate = 0.5 * (bound + bound.hypot(2.0));
    loop {
        let exponential = -(1.0 - uniform()).ln();
        if bound < -0.5 {
            let z = (2.0 * exponential).sqrt() * (std::f64::consts::TAU * uniform()).cos();
            if z > bound {
                return z;
            }
        } else {
            let z = bound + exponential / rate;
            if z.is_nan() || uniform() <= (-0.5 * (z - rate).powi(2)).exp() {
                return z;
            }
        }
    }
}

/// Updates each entry of y once, for the density ∝ exp(−yᵀPy / 2 + bᵀy) where `signs[i] · y[i] > 0`.
///
/// `precision` is P, row-major. `gradient` holds b − P y and is kept up to date. `uniform` draws from [0, 1).
pub fn sweep_orthant(
    y: &mut [f64],
    gradient: &mut [f64],
    precision: &[f64],
    signs: &[f64],
    uniform: &mut impl FnMut() -> f64,
) {
    for (i, row) in precision.chunks_exact(y.len().max(1)).enumerate() {
        let (mean, sd) = (y[i] + gradient[i] / row[i], row[i].sqrt().recip());
        let drawn = mean + signs[i] * sd * above(-signs[i] * mean / sd, uniform);
        let change = drawn - y[i];
        y[i] = drawn;
        gradient
            .iter_mut()
            .zip(row)
            .for_each(|(g, p)| *g -= p * change);
    }
}

/// The t with log Φ(t) = `level`. The function is concave, so Newton's steps rise to it from any point below.
pub(super) fn normal_quantile(level: f64) -> f64 {
    let mut t = -(-2.0 * level).sqrt();
    for _ in 0..100 {
        let (value, slope) = log_normal_cdf(t);
        let step = (level - value) / slope;
        t += step;
        if step.is_nan() || step < 1e-9 {
            break;
        }
    }
    t
}

/// The y each of whose entries, given the later ones and its sign, has log-probability `levels[i]` of lying
/// further from zero. `upper` is the row-major U with precision UᵀU.
pub fn orthant_quantiles(mean: &[f64], upper: &[f64], signs: &[f64], levels: &[f64]) -> Vec<f64> {
    let mut deviations = vec![0.0; mean.len()];
    for (i, row) in upper.chunks_exact(mean.len().max(1)).enumerate().rev() {
        let later: f64 = row[i + 1..]
            .iter()
            .zip(&deviations[i + 1..])
            .map(|(u, d)| u * d)
            .sum();
        let mass = log_normal_cdf(signs[i] * (row[i] * mean[i] - later)).0;
        deviations[i] = (-signs[i] * normal_quantile(levels[i] + mass) - later) / row[i];
    }
    deviations.iter().zip(mean).map(|(d, m)| d + m).collect()
}
