//! Arrays of eight numbers, which the compiler keeps in vector registers.

use std::array::from_fn;

use pulp::{Arch, Simd, WithSimd};

use crate::correlation::fused;

pub const LANES: usize = 8;
pub type Lanes = [f64; LANES];

/// Vectors that start on cache lines.
pub struct Buffer(Vec<f64>);

impl Buffer {
    pub fn new(length: usize) -> Buffer {
        Buffer(vec![0.0; (length + 1) * LANES])
    }

    #[inline(always)]
    pub fn first(&mut self, length: usize) -> &mut [Lanes] {
        let start = self.0.as_ptr().align_offset(size_of::<Lanes>()).min(LANES);
        &mut self.0[start..].as_chunks_mut().0[..length]
    }
}

/// Keeps the compiler from vectorising a loop across its iterations, which would scatter the lanes.
#[inline(always)]
pub fn across_lanes() {
    std::hint::black_box(());
}

/// Runs `work` on the widest vectors there are. Lanes never mix, so the width changes no result.
pub fn dispatch<W: WithSimd>(work: W) -> W::Output {
    #[cfg(target_arch = "x86_64")]
    if let Some(simd) = pulp::x86::V3::try_new().filter(|_| is_x86_feature_detected!("avx512f")) {
        #[target_feature(enable = "avx512f")]
        fn wide<W: WithSimd>(work: W, simd: pulp::x86::V3) -> W::Output {
            work.with_simd(simd)
        }
        // SAFETY: the processor has the feature.
        return unsafe { wide(work, simd) };
    }
    Arch::new().dispatch(work)
}

#[inline(always)]
pub fn times(a: Lanes, b: Lanes) -> Lanes {
    from_fn(|l| a[l] * b[l])
}

/// a b + c.
#[inline(always)]
pub fn plus<S: Simd>(a: Lanes, b: Lanes, c: Lanes) -> Lanes {
    from_fn(|l| fused::<S>(a[l], b[l], c[l]))
}

/// c − a b.
#[inline(always)]
pub fn minus<S: Simd>(a: Lanes, b: Lanes, c: Lanes) -> Lanes {
    from_fn(|l| fused::<S>(-a[l], b[l], c[l]))
}

/// Σ a b over all the lanes.
#[inline(always)]
pub fn dot<S: Simd>(a: &[Lanes], b: &[Lanes]) -> f64 {
    let mut sum = [0.0; LANES];
    for (a, b) in a.iter().zip(b) {
        sum = plus::<S>(*a, *b, sum);
        across_lanes();
    }
    sum.iter().sum()
}
