//! An exponential without branches or tables, which the compiler vectorises.

use std::f64::consts::LOG2_E;

use pulp::Simd;

/// a b + c. Without the instruction, `mul_add` is a slow library call.
#[inline(always)]
pub fn fused<S: Simd>(a: f64, b: f64, c: f64) -> f64 {
    if S::IS_SCALAR {
        a * b + c
    } else {
        a.mul_add(b, c)
    }
}

/// 1 / k!
const TAYLOR: [f64; 14] = {
    let mut terms = [1.0; 14];
    let mut k = 2;
    while k < terms.len() {
        terms[k] = terms[k - 1] / k as f64;
        k += 1;
    }
    terms
};

/// eˣ for x ≤ 700, within two units in the last place. It is 0 below −700, since subnormal numbers
/// would slow down whatever is done with the matrix.
#[inline(always)]
pub fn exp<S: Simd>(x: f64) -> f64 {
    // Adding this leaves the nearest integer, plus the exponent's bias, in the low bits.
    const ROUND: f64 = (3_u64 << 51) as f64 + 1023.0;
    // log 2 in two parts, the first with so few bits that its multiples are exact.
    const HIGH: f64 = 0.693_359_375;
    const LOW: f64 = -2.121_944_400_546_905_8e-4;

    let clamped = if x < -700.0 { -700.0 } else { x };
    let shifted = fused::<S>(clamped, LOG2_E, ROUND);
    let k = shifted - ROUND;
    let r = fused::<S>(k, -LOW, fused::<S>(k, -HIGH, clamped));
    // Even and odd terms apart, which halves the chain of dependent operations.
    let square = r * r;
    let (mut even, mut odd) = (TAYLOR[12], TAYLOR[13]);
    for pair in (1..6).rev() {
        even = fused::<S>(even, square, TAYLOR[2 * pair]);
        odd = fused::<S>(odd, square, TAYLOR[2 * pair + 1]);
    }
    let series = 1.0 + fused::<S>(fused::<S>(odd, r, even), square, r);
    let value = series * f64::from_bits(shifted.to_bits() << 52);
    if x < -700.0 { 0.0 } else { value }
}
