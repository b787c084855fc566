//! A covariance matrix Σ = L Lᵀ from unconstrained coordinates u, with the prior density of u and its gradient.
//!
//! Matrices are row-major. Densities leave out their constants.

use super::covariance_root::RootCoordinates;
use super::square::{dot, invert_lower, product, row_products};

enum Density {
    InverseWishart { scale: Vec<f64> },
    HuangWand { scales: Vec<f64> },
}

pub struct CovariancePrior {
    df: f64,
    density: Density,
    coordinates: RootCoordinates,
}

impl CovariancePrior {
    pub fn inverse_wishart(df: f64, scale: Vec<f64>) -> Self {
        let variances = scale
            .iter()
            .copied()
            .step_by(scale.len().isqrt() + 1)
            .collect();
        Self {
            df,
            density: Density::InverseWishart { scale },
            coordinates: RootCoordinates::Regressions { variances },
        }
    }

    pub fn huang_wand(df: f64, scales: Vec<f64>) -> Self {
        Self {
            df,
            density: Density::HuangWand {
                scales: scales.clone(),
            },
            coordinates: RootCoordinates::Correlations { scales },
        }
    }

    pub fn dim(&self) -> usize {
        self.coordinates.dim()
    }

    /// The density is |L|^(−power) f(L⁻¹). Gives the power, log f and its gradient.
    fn density(&self, inverse: &[f64]) -> (f64, f64, Vec<f64>) {
        let (p, df) = (self.dim(), self.df);
        match &self.density {
            Density::InverseWishart { scale } => {
                let mut slope = product(inverse, false, scale, p);
                slope.iter_mut().for_each(|entry| *entry = -*entry);
                (df + (p + 1) as f64, 0.5 * dot(&slope, inverse), slope)
            }
            Density::HuangWand { scales } => {
                let (mut value, mut slope, weight) = (0.0, vec![0.0; p * p], df + p as f64);
                for (k, scale) in scales.iter().enumerate() {
                    let spread = df * (k..p).map(|i| inverse[i * p + k].powi(2)).sum::<f64>()
                        + scale.powi(-2);
                    value -= 0.5 * weight * spread.ln();
                    (k..p).for_each(|i| {
                        slope[i * p + k] = -weight * df * inverse[i * p + k] / spread
                    });
                }
                (df + 2.0 * p as f64, value, slope)
            }
        }
    }

    /// Σ and the log-density of u.
    ///
    /// # Panics
    /// If u does not have p (p + 1) / 2 entries.
    pub fn constrain(&self, u: &[f64]) -> Option<(Vec<f64>, f64)> {
        let (p, (root, jacobian)) = (self.dim(), self.coordinates.root(u)?);
        let (power, value, _) = self.density(&invert_lower(&root, p));
        let logdet: f64 = (0..p).map(|i| root[i * p + i].ln()).sum();
        Some((
            row_products(&root, &root, p),
            jacobian + value - power * logdet,
        ))
    }

    /// The gradient in u of ⟨`adjoint`, Σ⟩ plus the log-density of u.
    ///
    /// # Panics
    /// If the sizes disagree.
    pub fn pull_back(&self, u: &[f64], adjoint: &[f64]) -> Option<Vec<f64>> {
        let (p, (root, _)) = (self.dim(), self.coordinates.root(u)?);
        let inverse = invert_lower(&root, p);
        let (power, _, slope) = self.density(&inverse);
        // With M = L⁻¹, the gradient in L is (G + Gᵀ) L − Mᵀ (df/dM) Mᵀ.
        let both: Vec<f64> = (0..p * p)
            .map(|k| adjoint[k] + adjoint[k % p * p + k / p])
            .collect();
        let (mut in_root, half) = (
            product(&both, false, &root, p),
            product(&inverse, true, &slope, p),
        );
        for i in 0..p {
            (0..=i).for_each(|j| {
                in_root[i * p + j] -= dot(&half[i * p..][..=j], &inverse[j * p..][..=j])
            });
            in_root[i * p + i] -= power / root[i * p + i];
        }
        Some(self.coordinates.pull_back(u, &root, &in_root))
    }
}
