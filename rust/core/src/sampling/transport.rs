//! A triangular map that turns a skewed, curved or funnel-shaped density into a nearly standard normal one.
//!
//! With warp(v; δ, ε) = sinh(e^δ asinh v − ε), coordinate i is sent through
//!
//! ```text
//! yᵢ = warp(vᵢ),   wᵢ = (yᵢ − mᵢ) exp(−sᵢ),   eᵢ = warp(wᵢ)
//! mᵢ = m + Σⱼ aⱼ yⱼ + bⱼ bend(yⱼ),   sᵢ = s + Σⱼ cⱼ squash(yⱼ),   j < i
//! ```
//!
//! Its parameters are δ and ε of each warp, m, s, and then (a, b, c) for each j. All zero is the identity.

const OWN: usize = 6;

/// Grows like y² near zero and like |y| far out.
fn bend(y: f64) -> f64 {
    (4.0 + y * y).sqrt() - 2.0
}

/// Grows like y near zero and stays within ±3.
fn squash(y: f64) -> f64 {
    y / (1.0 + y * y / 9.0).sqrt()
}

struct Warp {
    value: f64,
    log_slope: f64,
    /// The derivatives of `value` and of `log_slope` with respect to δ, ε and the argument.
    partials: [[f64; 2]; 3],
}

fn warp(v: f64, tail: f64, skew: f64) -> Warp {
    let (power, angle, stretch) = (tail.exp(), v.asinh(), v.hypot(1.0));
    let value = (power * angle - skew).sinh();
    let cosh = value.hypot(1.0);
    let tanh = value / cosh;
    Warp {
        value,
        log_slope: tail + (cosh / stretch).ln(),
        partials: [
            [cosh * power * angle, 1.0 + tanh * power * angle],
            [-cosh, -tanh],
            [
                cosh * power / stretch,
                (tanh * power - v / stretch) / stretch,
            ],
        ],
    }
}

/// The argument of a warp from its value, and the warp's log-slope there.
fn unwarp(value: f64, tail: f64, skew: f64) -> (f64, f64) {
    let v = ((value.asinh() + skew) * (-tail).exp()).sinh();
    (v, tail + 0.5 * ((1.0 + value * value) / (1.0 + v * v)).ln())
}

/// The map for one vector of parameters.
pub struct Transport<'a> {
    parameters: &'a [f64],
    dimension: usize,
}

impl<'a> Transport<'a> {
    /// The number of parameters in this many dimensions, which is also where those of the next one start.
    pub fn size(dimension: usize) -> usize {
        OWN * dimension + 3 * dimension * dimension.saturating_sub(1) / 2
    }

    /// None unless there are `size(dimension)` parameters.
    pub fn new(parameters: &'a [f64], dimension: usize) -> Option<Self> {
        (parameters.len() == Self::size(dimension)).then_some(Self {
            parameters,
            dimension,
        })
    }

    fn row(&self, i: usize) -> (&[f64], &[f64]) {
        self.parameters[Self::size(i)..Self::size(i + 1)].split_at(OWN)
    }

    fn location_and_log_scale(&self, i: usize, features: &[[f64; 3]]) -> (f64, f64) {
        let (own, weights) = self.row(i);
        let terms = weights.chunks_exact(3).zip(features);
        terms.fold((own[4], own[5]), |(m, s), (w, f)| {
            (m + w[0] * f[0] + w[1] * f[1], s + w[2] * f[2])
        })
    }

    /// Replaces e by v, and returns log |de/dv|.
    pub fn color(&self, point: &mut [f64]) -> f64 {
        let mut features = Vec::with_capacity(self.dimension);
        let mut log_jacobian = 0.0;
        for (i, entry) in point.iter_mut().enumerate() {
            let own = self.row(i).0;
            let (location, log_scale) = self.location_and_log_scale(i, &features);
            let (w, outer) = unwarp(*entry, own[2], own[3]);
            let y = location + w * log_scale.exp();
            let (v, inner) = unwarp(y, own[0], own[1]);
            features.push([y, bend(y), squash(y)]);
            *entry = v;
            log_jacobian += inner - log_scale + outer;
        }
        log_jacobian
    }

    /// Replaces v by e, and returns log |de/dv|. `score` receives the gradient, with respect to the
    /// parameters, of the log-density log |de/dv| − |e|² / 2 that the map gives v.
    pub fn whiten(&self, point: &mut [f64], score: &mut [f64]) -> f64 {
        let first = |(i, &v): (usize, &f64)| warp(v, self.row(i).0[0], self.row(i).0[1]);
        let inner: Vec<Warp> = point.iter().enumerate().map(first).collect();
        let features: Vec<_> = inner
            .iter()
            .map(|y| [y.value, bend(y.value), squash(y.value)])
            .collect();
        // The log-density's derivatives with respect to each feature, gathered from the later coordinates.
        let mut pulls = vec![[0.0; 3]; self.dimension];
        let mut log_jacobian = 0.0;
        for i in (0..self.dimension).rev() {
            let ((own, weights), y) = (self.row(i), features[i][0]);
            let (location, log_scale) = self.location_and_log_scale(i, &features);
            let shrink = (-log_scale).exp();
            let w = (y - location) * shrink;
            let outer = warp(w, own[2], own[3]);
            point[i] = outer.value;
            log_jacobian += inner[i].log_slope - log_scale + outer.log_slope;

            let [by_tail, by_skew, by_w] = outer
                .partials
                .map(|[value, slope]| slope - outer.value * value);
            let (by_location, by_log_scale) = (-by_w * shrink, -by_w * w - 1.0);
            let by_y = by_w * shrink
                + pulls[i][0]
                + pulls[i][1] * y / (features[i][1] + 2.0)
                + pulls[i][2] / ((1.0 + y * y / 9.0) * (1.0 + y * y / 9.0).sqrt());
            let [tail, skew, _] = inner[i].partials.map(|[value, slope]| slope + by_y * value);
            let (own_score, rest) = score[Self::size(i)..Self::size(i + 1)].split_at_mut(OWN);
            own_score.copy_from_slice(&[tail, skew, by_tail, by_skew, by_location, by_log_scale]);
            let by_sum = [by_location, by_location, by_log_scale];
            for (k, (entry, weight)) in rest.iter_mut().zip(weights).enumerate() {
                *entry = by_sum[k % 3] * features[k / 3][k % 3];
                pulls[k / 3][k % 3] += by_sum[k % 3] * weight;
            }
        }
        log_jacobian
    }
}
