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
        let (nodes, basis) = &*BASIS;
        let mut values = nodes.map(|node| start * node);
        self.function.at(&mut values);
        // Fitting the departure from one value keeps the rounding error in proportion to the variation.
        let level = values[NODES / 2];
        let mut octave = Box::new([[0.0; TERMS]; PIECES]);
        for (value, cardinal) in values.iter().zip(basis) {
            let pairs = octave
                .as_flattened_mut()
                .iter_mut()
                .zip(cardinal.as_flattened());
            pairs.for_each(|(sum, weight)| *sum += (value - level) * weight);
        }
        octave.iter_mut().for_each(|piece| piece[0] += level);
        octave
    }
}

/// The nodes in [1, 2], and for each the pieces of the polynomial that is 1 there and 0 at the others.
static BASIS: LazyLock<([f64; NODES], Vec<Octave>)> = LazyLock::new(|| {
    let nodes = chebyshev::<NODES>().map(|node| 1.0 + node);
    let offsets = chebyshev::<TERMS>().map(|node| node / PIECES as f64);
    let cardinal = |i: usize, start: f64, t: f64| -> f64 {
        let others = (0..NODES).filter(|&j| j != i);
        others
            .map(|j| (start - nodes[j] + t) / (nodes[i] - nodes[j]))
            .product()
    };
    let pieces = |i| {
        from_fn(|piece| {
            let start = 1.0 + piece as f64 / PIECES as f64;
            monomials(&offsets, offsets.map(|t| cardinal(i, start, t)))
        })
    };
    (nodes, (0..NODES).map(pieces).collect())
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
