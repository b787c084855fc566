//! Piecewise polynomials for a costly function of x > 0 that is analytic where Re x > 0.
//!
//! Over each octave [2ᵏ, 2ᵏ⁺¹) the function is interpolated at Chebyshev points, and that interpolant is
//! cut into short pieces of low degree, both to rounding error. The leading bits of x then name its piece.
//! An octave is fitted when first met, so a value depends on neither the other arguments nor their order.

use std::array::from_fn;
use std::f64::consts::PI;
use std::sync::{LazyLock, OnceLock};

use pulp::Simd;

use super::exp::fused;

/// The singularity at 0 makes an octave's error fall by 3 + √8 for each node.
const NODES: usize = 20;
const PIECE_BITS: u32 = 4;
const PIECES: usize = 1 << PIECE_BITS;
/// A piece's error falls by at least 66 for each coefficient.
const TERMS: usize = 8;
/// The table covers 2⁻⁴⁰ ≤ x < 2⁸⁸.
const LOWEST: i32 = -40;
const OCTAVES: usize = 128;

/// Each piece's coefficients, in powers of the distance from its start over 2ᵏ.
type Octave = [[f64; TERMS]; PIECES];

pub trait Smooth: Sync {
    /// Replaces each of some arguments within one octave by the function's value.
    fn at(&self, xs: &mut [f64]);
    /// The value at an argument too small or too large for the table.
    fn beyond(&self, x: f64) -> f64;
}

pub struct Table {
    function: Box<dyn Smooth>,
    octaves: Box<[OnceLock<Box<Octave>>; OCTAVES]>,
}

impl Table {
    pub fn new(function: impl Smooth + 'static) -> Table {
        Table {
            function: Box::new(function),
            octaves: Box::new([const { OnceLock::new() }; OCTAVES]),
        }
    }

    #[inline(always)]
    pub fn get<S: Simd>(&self, x: f64) -> f64 {
        const WITHIN: u64 = (1 << (52 - PIECE_BITS)) - 1;
        let bits = x.to_bits();
        let index = ((bits >> 52) as usize).wrapping_sub((1023 + LOWEST) as usize);
        let Some(octave) = self.octaves.get(index).and_then(OnceLock::get) else {
            return self.missing::<S>(index, x);
        };
        let piece = &octave[(bits >> (52 - PIECE_BITS)) as usize % PIECES];
        let t = f64::from_bits(1.0_f64.to_bits() | bits & WITHIN) - 1.0;
        let lower = piece[..TERMS - 1].iter().rev();
        lower.fold(piece[TERMS - 1], |sum, &coefficient| {
            fused::<S>(sum, t, coefficient)
        })
    }

    #[cold]
    #[inline(never)]
    fn missing<S: Simd>(&self, index: usize, x: f64) -> f64 {
        let Some(slot) = self.octaves.get(index) else {
            return self.function.beyond(x);
        };
        slot.get_or_init(|| self.fit(2.0_f64.powi(index as i32 + LOWEST)));
        self.get::<S>(x)
    }

    fn fit(&self, start: f64) -> Box<Octave> {
        let basis = &*BASIS;
        let mut values = basis.nodes.map(|node| start * node);
        self.function.at(&mut values);
        // Fitting the departure from one value keeps the rounding error in proportion to the variation.
        // Chebyshev coefficients fall quickly, so the large powers in late polynomials do not cancel.
        let level = values[NODES / 2];
        let mut coefficients = [0.0; NODES];
        for (value, weights) in values.iter().zip(&basis.analysis) {
            add_multiple(&mut coefficients, value - level, weights);
        }
        coefficients[0] += level;
        let mut octave = Box::new([[0.0; TERMS]; PIECES]);
        for (&coefficient, pieces) in coefficients.iter().zip(&basis.pieces).rev() {
            add_multiple(
                octave.as_flattened_mut(),
                coefficient,
                pieces.as_flattened(),
            );
        }
        octave
    }
}

fn add_multiple(sums: &mut [f64], factor: f64, terms: &[f64]) {
    for (sum, term) in sums.iter_mut().zip(terms) {
        *sum += factor * term;
    }
}

/// Chebyshev polynomials over [1, 2].
struct Basis {
    nodes: [f64; NODES],
    /// Each node's weight in each coefficient.
    analysis: [[f64; NODES]; NODES],
    /// Each polynomial's pieces.
    pieces: Vec<Octave>,
}

static BASIS: LazyLock<Basis> = LazyLock::new(|| {
    let polynomial = |k: usize, t: f64| {
        let u = 2.0 * t - 1.0;
        (0..k)
            .fold((1.0, u), |(now, next), _| (next, 2.0 * u * next - now))
            .0
    };
    let (nodes, offsets) = (
        chebyshev::<NODES>(),
        chebyshev::<TERMS>().map(|t| t / PIECES as f64),
    );
    let weight =
        |k: usize, t: f64| polynomial(k, t) * if k == 0 { 1.0 } else { 2.0 } / NODES as f64;
    let piece =
        |k: usize, start: f64| monomials(&offsets, offsets.map(|t| polynomial(k, start + t)));
    Basis {
        nodes: nodes.map(|t| 1.0 + t),
        analysis: nodes.map(|t| from_fn(|k| weight(k, t))),
        pieces: (0..NODES)
            .map(|k| from_fn(|j| piece(k, j as f64 / PIECES as f64)))
            .collect(),
    }
});

/// Chebyshev points in [0, 1], in increasing order.
fn chebyshev<const N: usize>() -> [f64; N] {
    from_fn(|k| (PI * (k as f64 + 0.5) / (2 * N) as f64).sin().powi(2))
}

/// The coefficients of the polynomial through the points (Björck and Pereyra 1970).
fn monomials(nodes: &[f64; TERMS], mut values: [f64; TERMS]) -> [f64; TERMS] {
    for k in 1..TERMS {
        for i in (k..TERMS).rev() {
            values[i] = (values[i] - values[i - 1]) / (nodes[i] - nodes[i - k]);
        }
    }
    for k in (0..TERMS - 1).rev() {
        for i in k..TERMS - 1 {
            values[i] -= nodes[k] * values[i + 1];
        }
    }
    values
}
