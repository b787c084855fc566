//! Products that are wanted only at the entries of a sparse pattern.

use std::array::from_fn;

use super::square::dot;
use crate::lanes::LANES;

/// Q x and each entry's xᵢ xⱼ, for the symmetric Q that has `values` at these positions.
///
/// # Panics
/// If a position is out of range.
pub fn sparse_products(
    rows: &[u32],
    columns: &[u32],
    values: &[f64],
    x: &[f64],
) -> (Vec<f64>, Vec<f64>) {
    let mut scaled = vec![0.0; x.len()];
    let entries = rows.iter().zip(columns).zip(values);
    // Adding by column spreads consecutive sums over different places, so that none waits for the last.
    let products = entries
        .map(|((&i, &j), value)| {
            scaled[j as usize] += value * x[i as usize];
            x[i as usize] * x[j as usize]
        })
        .collect();
    (scaled, products)
}

/// Entries of left rightᵀ, for two matrices of one width that are stored by rows.
///
/// # Panics
/// If a position is out of range.
pub fn sampled_product(
    [left, right]: [&[f64]; 2],
    width: usize,
    [rows, columns]: [&[u32]; 2],
) -> Vec<f64> {
    let mut entries = vec![0.0; rows.len()];
    pulp::Arch::new().dispatch(
        #[inline(always)]
        || {
            for ((entry, &i), &j) in entries.iter_mut().zip(rows).zip(columns) {
                let (a, a_rest) = left[i as usize * width..][..width].as_chunks::<LANES>();
                let (b, b_rest) = right[j as usize * width..][..width].as_chunks::<LANES>();
                let mut sums = [0.0; LANES];
                for (a, b) in a.iter().zip(b) {
                    sums = from_fn(|l| sums[l] + a[l] * b[l]);
                }
                *entry = sums.iter().sum::<f64>() + dot(a_rest, b_rest);
            }
        },
    );
    entries
}

/// Entries of Σ + U diag(signs) Uᵀ, for U stored by rows. Σ is zero where a place is beyond `covariances`.
pub fn second_moments(
    covariances: &[f64],
    places: &[u32],
    [rows, columns]: [&[u32]; 2],
    vectors: &[f64],
    signs: &[f64],
) -> Vec<f64> {
    let width = signs.len();
    let known = places
        .iter()
        .map(|&place| covariances.get(place as usize).copied().unwrap_or(0.0));
    if width >= 2 * LANES {
        let signed = vectors.iter().zip(signs.iter().cycle());
        let signed: Vec<f64> = signed.map(|(entry, sign)| entry * sign).collect();
        let products = sampled_product([&signed, vectors], width, [rows, columns]);
        return known.zip(products).map(|(a, b)| a + b).collect();
    }
    let row = |i: u32| &vectors[i as usize * width..][..width];
    let moments = known.zip(rows).zip(columns).map(|((covariance, &i), &j)| {
        let terms = row(i).iter().zip(row(j)).zip(signs);
        terms.fold(covariance, |sum, ((a, b), sign)| sum + sign * a * b)
    });
    moments.collect()
}
