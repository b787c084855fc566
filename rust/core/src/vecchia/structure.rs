//! One stationary covariance at the pairs of a batch of neighbourhoods, and the way back to its parameters.

use std::array::from_fn;

use pulp::Simd;

use super::batch::start;
use crate::correlation::{Correlation, Family};
use crate::lanes::{Buffer, LANES, Lanes, across_lanes, dot, plus, times};

/// The relative step in ν. The derivative of a Bessel function in its order has no closed form.
const STEP: f64 = 1e-4;

/// A point of each neighbourhood, measured from the point that is regressed.
pub type Offset = [Lanes; 3];

/// variance × family(scale |A (s − s')|).
pub struct Structure {
    family: Family,
    scale: f64,
    pub(super) variance: f64,
    axes: Option<[[f64; 3]; 3]>,
    correlation: Correlation,
    /// For a Matérn, those of smoothness ν + 1 and ν (1 ± `STEP`).
    related: Vec<Correlation>,
    /// Whether a gradient is to include the family's own parameter.
    pub shape_is_free: bool,
}

/// A gradient in one structure's parameters.
#[derive(Clone, Copy, Default)]
pub struct Slopes {
    pub variance: f64,
    pub log_scale: f64,
    pub shape: f64,
    /// In AᵀA, if A was given.
    pub metric: [[f64; 3]; 3],
}

/// What a structure keeps of a batch for the way back.
pub struct Pairs {
    distances: Buffer,
    pub correlations: Buffer,
}

impl Pairs {
    pub fn new(count: usize) -> Pairs {
        Pairs {
            distances: Buffer::new(count),
            correlations: Buffer::new(count),
        }
    }
}

#[inline(always)]
fn difference(a: Lanes, b: Lanes) -> Lanes {
    from_fn(|l| a[l] - b[l])
}

#[inline(always)]
fn correlate<S: Simd>(correlation: &Correlation, distances: &[Lanes], out: &mut [Lanes]) {
    out.copy_from_slice(distances);
    correlation.map::<S>(out.as_flattened_mut());
}

impl Structure {
    /// A is the identity unless given. None unless the family and the scale are valid.
    pub fn new(
        family: Family,
        scale: f64,
        variance: f64,
        axes: Option<[[f64; 3]; 3]>,
    ) -> Option<Structure> {
        let related = match family {
            Family::Matern(nu) => [nu + 1.0, nu * (1.0 + STEP), nu * (1.0 - STEP)]
                .iter()
                .map(|&nu| Correlation::new(Family::Matern(nu), scale))
                .collect::<Option<_>>()?,
            _ => Vec::new(),
        };
        Some(Structure {
            family,
            scale,
            variance,
            axes,
            correlation: Correlation::new(family, scale)?,
            related,
            shape_is_free: false,
        })
    }

    #[inline(always)]
    pub(super) fn evaluate<S: Simd>(
        &self,
        offsets: &[Offset],
        turned: &mut [Offset],
        pairs: &mut Pairs,
    ) {
        let mut points = offsets;
        if let Some(axes) = &self.axes {
            for (to, from) in turned.iter_mut().zip(offsets) {
                for (to, [a, b, c]) in to.iter_mut().zip(axes) {
                    *to = from_fn(|l| a * from[0][l] + b * from[1][l] + c * from[2][l]);
                }
            }
            points = &turned[..offsets.len()];
        }
        let count = start(points.len());
        let (distances, correlations) = (
            pairs.distances.first(count),
            pairs.correlations.first(count),
        );
        for (i, a) in points.iter().enumerate() {
            let row = start(i)..start(i + 1);
            for (out, b) in distances[row.clone()].iter_mut().zip(points) {
                let (x, y, z) = (
                    difference(a[0], b[0]),
                    difference(a[1], b[1]),
                    difference(a[2], b[2]),
                );
                let squares = plus::<S>(x, x, plus::<S>(y, y, times(z, z)));
                *out = from_fn(|l| squares[l].sqrt());
                across_lanes();
            }
            // Row by row, the square roots overlap with other arithmetic.
            correlate::<S>(
                &self.correlation,
                &distances[row.clone()],
                &mut correlations[row],
            );
        }
    }

    /// d ρ'(d).
    #[inline(always)]
    fn stretching<S: Simd>(&self, distances: &[Lanes], correlations: &[Lanes], out: &mut [Lanes]) {
        let scaled = |d: f64, cap: f64| {
            if self.scale * d > cap {
                cap
            } else {
                self.scale * d
            }
        };
        if matches!(self.family, Family::Matern(nu) if nu != 0.5) {
            correlate::<S>(&self.related[0], distances, out);
        }
        let known = (distances.as_flattened().iter()).zip(correlations.as_flattened());
        let each = out.as_flattened_mut().iter_mut().zip(known);
        match self.family {
            Family::Matern(0.5) => {
                for (out, (&d, rho)) in each {
                    *out = -scaled(d, 1e100) * rho;
                }
            }
            Family::Matern(nu) => {
                for (out, (_, rho)) in each {
                    *out = 2.0 * nu * (rho - *out);
                }
            }
            Family::PoweredExponential(power) => {
                for (out, (&d, rho)) in each {
                    *out = -power * libm::pow(scaled(d, 1e100), power) * rho;
                }
            }
            Family::Spherical => {
                for (out, (&d, _)) in each {
                    let x = scaled(d, 1.0);
                    *out = 1.5 * x * (x * x - 1.0);
                }
            }
        }
    }

    /// From the adjoint of the covariance of each pair.
    #[inline(always)]
    pub(super) fn pull_back<S: Simd>(
        &self,
        offsets: &[Offset],
        pairs: &mut Pairs,
        adjoint: &[Lanes],
        work: &mut [Lanes],
        slopes: &mut Slopes,
    ) {
        let distances = pairs.distances.first(adjoint.len());
        let correlations = pairs.correlations.first(adjoint.len());
        slopes.variance += dot::<S>(adjoint, correlations);
        self.stretching::<S>(distances, correlations, work);
        slopes.log_scale += self.variance * dot::<S>(adjoint, work);
        match self.family {
            Family::Matern(nu) if self.shape_is_free => {
                correlate::<S>(&self.related[1], distances, correlations);
                let above = dot::<S>(adjoint, correlations);
                correlate::<S>(&self.related[2], distances, correlations);
                let rise = above - dot::<S>(adjoint, correlations);
                slopes.shape += self.variance * rise / (2.0 * STEP * nu);
            }
            Family::PoweredExponential(power) if self.shape_is_free => {
                for k in 0..adjoint.len() {
                    let logs =
                        distances[k].map(|d| libm::log((self.scale * d).clamp(1e-300, 1e300)));
                    correlations[k] = times(work[k], logs);
                }
                slopes.shape += self.variance * dot::<S>(adjoint, correlations) / power;
            }
            _ => {}
        }
        if self.axes.is_some() {
            self.pull_back_metric::<S>(offsets, distances, adjoint, work, slopes);
        }
    }

    /// As d² = ΔᵀMΔ, the adjoint of M is Σ Δ Δᵀ / (2 d²) times that of log d.
    #[inline(always)]
    fn pull_back_metric<S: Simd>(
        &self,
        offsets: &[Offset],
        distances: &[Lanes],
        adjoint: &[Lanes],
        stretching: &mut [Lanes],
        slopes: &mut Slopes,
    ) {
        let known = distances.as_flattened().iter().zip(adjoint.as_flattened());
        for (pull, (d, adjoint)) in stretching.as_flattened_mut().iter_mut().zip(known) {
            *pull *= adjoint / (2.0 * d * d + f64::MIN_POSITIVE.sqrt());
        }
        for (a, b) in [(0, 0), (1, 0), (1, 1), (2, 0), (2, 1), (2, 2)] {
            let mut sum = [0.0; LANES];
            for (i, p) in offsets.iter().enumerate() {
                for (pull, q) in stretching[start(i)..].iter().zip(&offsets[..i]) {
                    let product = times(difference(p[a], q[a]), difference(p[b], q[b]));
                    sum = plus::<S>(*pull, product, sum);
                    across_lanes();
                }
            }
            slopes.metric[a][b] += self.variance * sum.iter().sum::<f64>();
            slopes.metric[b][a] = slopes.metric[a][b];
        }
    }
}
