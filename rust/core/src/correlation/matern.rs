//! The logarithm of the Matérn correlation, for any smoothness, by the trapezoid rule.
//!
//! Centring K_ν(x) = ½ ∫ exp(νu − x cosh u) du on its peak gives, with q = √(x² + ν²) − ν,
//!
//! log ρ(x) = ν log(1 + q / 2ν) − q + log(I(q) / I(0)),
//! I(q) = ∫ exp(−q (cosh v − 1) − ν (eᵛ − 1 − v)) dv,  I(0) = Γ(ν) (e / ν)^ν.
//!
//! Nothing overflows or cancels, and the integrand is entire, so the rule converges geometrically.

use std::f64::consts::TAU;

use pulp::{Arch, Simd, WithSimd};

use super::exp::exp;
use super::table::Smooth;

/// The integrand is dropped once it is below exp(−CUT) of its peak.
const CUT: f64 = 38.0;
const LANES: usize = 8;

pub struct LogMatern {
    nu: f64,
    /// I(0).
    mass: f64,
}

impl LogMatern {
    pub fn new(nu: f64) -> Self {
        let mass = if nu < 60.0 {
            libm::tgamma(nu) * nu.exp() * nu.powf(-nu)
        } else {
            let w = nu.powi(-2);
            let stirling = (1.0 / 12.0 - w * (1.0 / 360.0 - w * (1.0 / 1260.0 - w / 1680.0))) / nu;
            (TAU / nu).sqrt() * stirling.exp()
        };
        LogMatern { nu, mass }
    }

    fn excess(&self, x: f64) -> f64 {
        x * x / (x.hypot(self.nu) + self.nu)
    }
}

impl Smooth for LogMatern {
    fn at(&self, xs: &mut [f64]) {
        let nu = self.nu;
        xs.iter_mut().for_each(|x| *x = self.excess(*x));
        let least = xs.iter().copied().fold(f64::INFINITY, f64::min);
        let most = xs.iter().copied().fold(0.0, f64::max);
        // The peak's width is 1 / √(q + ν), and the integrand decays only within π/2 of the real line.
        let rule = Rule::new(nu, least, ((most + nu) / 0.45 + 22.0).sqrt().recip());
        for q in xs {
            let integral = Arch::new().dispatch(Integral(&rule, *q));
            *q = nu * (*q / (2.0 * nu)).ln_1p() - *q + (integral / self.mass).ln();
        }
    }

    fn beyond(&self, x: f64) -> f64 {
        let nu = self.nu;
        if x > 1.0 {
            f64::NEG_INFINITY
        } else if x == 0.0 || nu > 0.9 {
            0.0
        } else {
            // ρ = 1 − Γ(1 − ν) / Γ(1 + ν) (x / 2)^(2ν) + O(x²).
            let ratio = libm::lgamma(1.0 - nu) - libm::lgamma(1.0 + nu);
            (-(ratio + 2.0 * nu * (x.ln() - 2.0_f64.ln())).exp_m1()).ln()
        }
    }
}

/// The two parts of the exponent at v = 0, ±step, ±2 step, …, padded to whole vectors.
struct Rule {
    step: f64,
    /// cosh v − 1.
    curved: Vec<f64>,
    /// ν (eᵛ − 1 − v).
    skewed: Vec<f64>,
}

impl Rule {
    /// A rule that reaches far enough for any q of at least `least`.
    fn new(nu: f64, least: f64, step: f64) -> Rule {
        let (mut curved, mut skewed) = (Vec::with_capacity(128), Vec::with_capacity(128));
        curved.push(0.0);
        skewed.push(0.0);
        // With m(v) = eᵛ − 1 and g(v) = m(v) − v, g(v + h) = g(v) + g(h) + m(v) m(h): a sum of positive
        // terms in either direction.
        let remainder = |h: f64| {
            (3..16)
                .rev()
                .fold(1.0, |sum, k| 1.0 + sum * h / f64::from(k))
                * h
                * h
                / 2.0
        };
        let first = [step, -step].map(|h| (h.exp_m1(), remainder(h)));
        let mut current = first;
        loop {
            let (curve, count) = ((current[0].1 + current[1].1) / 2.0, curved.len());
            for ((m, g), (m_step, g_step)) in current.iter_mut().zip(first) {
                if least * curve + nu * *g < CUT {
                    curved.push(curve);
                    skewed.push(nu * *g);
                }
                *g += g_step + *m * m_step;
                *m += m_step + *m * m_step;
            }
            if curved.len() == count {
                break;
            }
        }
        let padded = curved.len().next_multiple_of(LANES);
        curved.resize(padded, 0.0);
        skewed.resize(padded, f64::INFINITY);
        Rule {
            step,
            curved,
            skewed,
        }
    }
}

/// I(q) by a rule.
struct Integral<'a>(&'a Rule, f64);

impl WithSimd for Integral<'_> {
    type Output = f64;

    #[inline(always)]
    fn with_simd<S: Simd>(self, _: S) -> f64 {
        let Integral(rule, q) = self;
        let (curved, skewed) = (
            rule.curved.as_chunks::<LANES>().0,
            rule.skewed.as_chunks::<LANES>().0,
        );
        let mut sums = [0.0; LANES];
        for (curved, skewed) in curved.iter().zip(skewed) {
            for lane in 0..LANES {
                sums[lane] += exp::<S>(-q * curved[lane] - skewed[lane]);
            }
        }
        rule.step * sums.iter().sum::<f64>()
    }
}
