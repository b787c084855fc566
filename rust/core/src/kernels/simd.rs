//! Four lanes of `f64`: AVX2 with FMA where the processor has them, plain arrays elsewhere.

use super::{Quad, Tile};

pub trait Lanes: Copy {
    fn load(quad: &Quad) -> Self;
    fn quad(self) -> Quad;
    fn splat(value: f64) -> Self;
    fn add(self, other: Self) -> Self;
    fn mul(self, other: Self) -> Self;
    /// self + a b
    fn add_product(self, a: Self, b: Self) -> Self;
    /// self − a b
    fn sub_product(self, a: Self, b: Self) -> Self;
    fn transpose(tile: [Self; 4]) -> [Self; 4];

    /// Cᵣ −= Aᵣ Bᵀ for a band B, where the columns of each Aᵣ are `STEP` quads apart.
    ///
    /// # Safety
    /// Each Aᵣ has as many columns as B.
    #[inline(always)]
    unsafe fn sub_products<const R: usize, const STEP: usize>(
        c: &mut [[Self; 4]; R],
        a: [*const Quad; R],
        b: &[Tile],
    ) {
        // SAFETY: the caller's contract.
        unsafe { plain_products::<Self, R, STEP>(c, a, b) }
    }

    #[inline(always)]
    fn load_tile(tile: &Tile) -> [Self; 4] {
        [
            Self::load(&tile[0]),
            Self::load(&tile[1]),
            Self::load(&tile[2]),
            Self::load(&tile[3]),
        ]
    }

    #[inline(always)]
    fn tile(lanes: [Self; 4]) -> Tile {
        [
            lanes[0].quad(),
            lanes[1].quad(),
            lanes[2].quad(),
            lanes[3].quad(),
        ]
    }
}

/// # Safety
/// As for `Lanes::sub_products`.
#[inline(always)]
pub unsafe fn plain_products<V: Lanes, const R: usize, const STEP: usize>(
    c: &mut [[V; 4]; R],
    a: [*const Quad; R],
    b: &[Tile],
) {
    for (t, column) in b.as_flattened().iter().enumerate() {
        for (sums, start) in c.iter_mut().zip(a) {
            // SAFETY: the caller's contract.
            let left = V::load(unsafe { &*start.add(STEP * t) });
            for (sum, &right) in sums.iter_mut().zip(column) {
                *sum = sum.sub_product(left, V::splat(right));
            }
        }
    }
}

/// Evaluates `$body` with `$V` as the best `Lanes` for this processor. Generic code that it calls
/// must be `#[inline(always)]`, or it is compiled without the wider instructions.
macro_rules! with_lanes {
    ($V:ident => $body:expr) => {
        'chosen: {
            #[cfg(target_arch = "x86_64")]
            if let Some(proof) = $crate::kernels::avx2::detect() {
                type $V = $crate::kernels::avx2::Avx2;
                break 'chosen proof.run(
                    #[inline(always)]
                    || $body,
                );
            }
            type $V = $crate::kernels::simd::Portable;
            $crate::kernels::simd::out_of_line(
                #[inline(always)]
                || $body,
            )
        }
    };
}
pub(crate) use with_lanes;

/// Keeps the portable version from crowding the caller where it never runs.
#[cfg_attr(target_arch = "x86_64", inline(never))]
pub fn out_of_line<R>(work: impl FnOnce() -> R) -> R {
    work()
}

#[derive(Clone, Copy)]
pub struct Portable(Quad);

impl Portable {
    #[inline(always)]
    fn from_fn(lane: impl Fn(usize) -> f64) -> Self {
        Portable([lane(0), lane(1), lane(2), lane(3)])
    }
}

/// Without the instruction, `mul_add` is a slow library call.
#[inline(always)]
fn fused(a: f64, b: f64, c: f64) -> f64 {
    if cfg!(target_arch = "aarch64") {
        a.mul_add(b, c)
    } else {
        a * b + c
    }
}

impl Lanes for Portable {
    #[inline(always)]
    fn load(quad: &Quad) -> Self {
        Portable(*quad)
    }
    #[inline(always)]
    fn quad(self) -> Quad {
        self.0
    }
    #[inline(always)]
    fn splat(value: f64) -> Self {
        Portable([value; 4])
    }
    #[inline(always)]
    fn add(self, other: Self) -> Self {
        Self::from_fn(|i| self.0[i] + other.0[i])
    }
    #[inline(always)]
    fn mul(self, other: Self) -> Self {
        Self::from_fn(|i| self.0[i] * other.0[i])
    }
    #[inline(always)]
    fn add_product(self, a: Self, b: Self) -> Self {
        Self::from_fn(|i| fused(a.0[i], b.0[i], self.0[i]))
    }
    #[inline(always)]
    fn sub_product(self, a: Self, b: Self) -> Self {
        Self::from_fn(|i| fused(-a.0[i], b.0[i], self.0[i]))
    }
    #[inline(always)]
    fn transpose(tile: [Self; 4]) -> [Self; 4] {
        let row = |r: usize| Self::from_fn(|c| tile[c].0[r]);
        [row(0), row(1), row(2), row(3)]
    }
}
