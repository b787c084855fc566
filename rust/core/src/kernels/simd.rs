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

/// Evaluates `$body` with `$V` as the best `Lanes` for this processor. Generic code that it calls
/// must be `#[inline(always)]`, or it is compiled without the wider instructions.
macro_rules! with_lanes {
    ($V:ident => $body:expr) => {
        'chosen: {
            #[cfg(target_arch = "x86_64")]
            if let Some(proof) = $crate::kernels::simd::avx2::detect() {
                type $V = $crate::kernels::simd::avx2::Avx2;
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

#[cfg(target_arch = "x86_64")]
pub mod avx2 {
    use std::arch::x86_64::*;

    use super::{Lanes, Quad};

    /// Proof that the processor has AVX2 and FMA.
    pub struct Detected(());

    #[cfg(test)]
    thread_local!(pub static HIDDEN: std::cell::Cell<bool> = const { std::cell::Cell::new(false) });

    #[inline(always)]
    pub fn detect() -> Option<Detected> {
        #[cfg(test)]
        if HIDDEN.get() {
            return None;
        }
        (is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma"))
            .then_some(Detected(()))
    }

    impl Detected {
        #[inline(always)]
        pub fn run<R>(self, work: impl FnOnce() -> R) -> R {
            #[target_feature(enable = "avx2,fma")]
            fn enabled<R>(work: impl FnOnce() -> R) -> R {
                work()
            }
            // SAFETY: `self` proves that the processor has both features.
            unsafe { enabled(work) }
        }
    }

    /// Named only by `with_lanes!`, after detection.
    #[derive(Clone, Copy)]
    pub struct Avx2(__m256d);

    impl Lanes for Avx2 {
        #[inline(always)]
        fn load(quad: &Quad) -> Self {
            // SAFETY: both types are four `f64`.
            Avx2(unsafe { std::mem::transmute::<Quad, __m256d>(*quad) })
        }
        #[inline(always)]
        fn quad(self) -> Quad {
            // SAFETY: both types are four `f64`.
            unsafe { std::mem::transmute::<__m256d, Quad>(self.0) }
        }
        #[inline(always)]
        fn splat(value: f64) -> Self {
            // SAFETY: this type is used only after detection.
            Avx2(unsafe { _mm256_set1_pd(value) })
        }
        #[inline(always)]
        fn add(self, other: Self) -> Self {
            // SAFETY: this type is used only after detection.
            Avx2(unsafe { _mm256_add_pd(self.0, other.0) })
        }
        #[inline(always)]
        fn mul(self, other: Self) -> Self {
            // SAFETY: this type is used only after detection.
            Avx2(unsafe { _mm256_mul_pd(self.0, other.0) })
        }
        #[inline(always)]
        fn add_product(self, a: Self, b: Self) -> Self {
            // SAFETY: this type is used only after detection.
            Avx2(unsafe { _mm256_fmadd_pd(a.0, b.0, self.0) })
        }
        #[inline(always)]
        fn sub_product(self, a: Self, b: Self) -> Self {
            // SAFETY: this type is used only after detection.
            Avx2(unsafe { _mm256_fnmadd_pd(a.0, b.0, self.0) })
        }
        #[inline(always)]
        fn transpose([a, b, c, d]: [Self; 4]) -> [Self; 4] {
            // SAFETY: this type is used only after detection.
            unsafe {
                let (ab_even, ab_odd) =
                    (_mm256_unpacklo_pd(a.0, b.0), _mm256_unpackhi_pd(a.0, b.0));
                let (cd_even, cd_odd) =
                    (_mm256_unpacklo_pd(c.0, d.0), _mm256_unpackhi_pd(c.0, d.0));
                [
                    Avx2(_mm256_permute2f128_pd::<0x20>(ab_even, cd_even)),
                    Avx2(_mm256_permute2f128_pd::<0x20>(ab_odd, cd_odd)),
                    Avx2(_mm256_permute2f128_pd::<0x31>(ab_even, cd_even)),
                    Avx2(_mm256_permute2f128_pd::<0x31>(ab_odd, cd_odd)),
                ]
            }
        }
    }
}
