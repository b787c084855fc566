//! A change from a covariance matrix's coordinates u to the entries v of S = log(D⁻¹ Σ D⁻¹), for a diagonal D.
//!
//! v has the diagonal of S, then the entries below it. A u or v that is too far out gives NaN.

use super::covariance_root::{RootCoordinates, place};
use super::square::{Spectrum, cholesky, invert_lower, product, row_products, sandwich};

pub struct MatrixLogarithm {
    pub coordinates: RootCoordinates,
    /// The diagonal of D.
    pub units: Vec<f64>,
}

/// sinh(x) / x and the slope of its logarithm.
fn sinhc(x: f64) -> (f64, f64) {
    if x.abs() < 1e-4 {
        return (1.0 + x * x / 6.0, x / 3.0);
    }
    let rise = (2.0 * x).exp_m1();
    (
        rise / (2.0 * x * (rise + 1.0).sqrt()),
        1.0 + 2.0 / rise - 1.0 / x,
    )
}

/// The diagonal, then the entries below it times `weight`.
fn packed(matrix: &[f64], p: usize, weight: f64) -> Vec<f64> {
    let below = (0..p).flat_map(|i| &matrix[i * p..][..i]);
    let diagonal = matrix.iter().copied().step_by(p + 1);
    diagonal.chain(below.map(|entry| weight * entry)).collect()
}

impl MatrixLogarithm {
    /// Dᵖᵒʷᵉʳ times the matrix.
    fn scaled(&self, mut matrix: Vec<f64>, power: i32) -> Vec<f64> {
        for (row, unit) in matrix.chunks_exact_mut(self.units.len()).zip(&self.units) {
            let factor = unit.powi(power);
            row.iter_mut().for_each(|entry| *entry *= factor);
        }
        matrix
    }

    pub fn forward(&self, u: &[f64]) -> Vec<f64> {
        let (p, Some((root, _))) = (self.units.len(), self.coordinates.root(u)) else {
            return vec![f64::NAN; u.len()];
        };
        let root = self.scaled(root, -1);
        packed(
            &Spectrum::of(row_products(&root, &root, p), p).map(f64::ln),
            p,
            1.0,
        )
    }

    pub fn backward(&self, v: &[f64]) -> Vec<f64> {
        let p = self.units.len();
        let entry = |i: usize, j: usize| {
            v[if i == j {
                i
            } else {
                place(p, i.max(j), i.min(j))
            }]
        };
        let logarithm = (0..p * p).map(|k| entry(k / p, k % p)).collect();
        let root = cholesky(&Spectrum::of(logarithm, p).map(f64::exp), p);
        self.coordinates.of_root(&self.scaled(root, 1))
    }

    /// For a log-density with this gradient in u: log |du/dv| less a constant, and the sum's gradient in v.
    pub fn carry(&self, u: &[f64], gradient: &[f64]) -> (f64, Vec<f64>) {
        let (p, Some((root, jacobian))) = (self.units.len(), self.coordinates.root(u)) else {
            return (f64::NAN, vec![f64::NAN; u.len()]);
        };
        let in_root = self.scaled(self.coordinates.push_forward(u, &root, gradient), 1);
        let root = self.scaled(root, -1);
        let Spectrum { values, vectors } = Spectrum::of(row_products(&root, &root, p), p);
        // The gradient in L Lᵀ is L⁻ᵀ M L⁻¹ / 2, for the symmetric M whose lower triangle is that of Lᵀ in_root.
        let mut middle = product(&root, true, &in_root, p);
        (0..p).for_each(|i| (0..i).for_each(|j| middle[j * p + i] = middle[i * p + j]));
        let mut turned = sandwich(
            &row_products(&invert_lower(&root, p), &vectors, p),
            &middle,
            p,
        );
        // Among the eigenvectors, exp stretches entry (i, j) by (eᵃ − eᵇ) / (a − b) for S's eigenvalues a and b.
        let logs: Vec<f64> = values.iter().map(|value| value.ln()).collect();
        let power = 0.5 * (p + 1) as f64;
        let mut gain = power * logs.iter().sum::<f64>() - jacobian;
        for i in 0..p {
            turned[i * p + i] = 0.5 * values[i] * turned[i * p + i] + power;
            for j in 0..i {
                let (stretch, slope) = sinhc(0.5 * (logs[i] - logs[j]));
                turned[i * p + j] *= 0.5 * stretch * (values[i] * values[j]).sqrt();
                turned[j * p + i] = turned[i * p + j];
                turned[i * p + i] += 0.5 * slope;
                turned[j * p + j] -= 0.5 * slope;
                gain += stretch.ln();
            }
        }
        (gain, packed(&sandwich(&vectors, &turned, p), p, 2.0))
    }
}
