//! Draws under constraints, from the factor K = L J Lᵀ of a bordered matrix. J is −1 at the multipliers.
//!
//! The first rows of L⁻ᵀζ meet the constraints if L J ζ is zero at the multipliers, which fixes ζ there as
//! projections of the rest on orthonormal directions. Those directions then have no effect on the result, so
//! the projections are fresh white noise, and serve as ζ at the releases. With ζ = T z written so, S = L⁻ᵀT
//! has S Sᵀ = K⁻¹ on the first rows, which is the covariance under the constraints.

use super::Operation;
use super::draws::Product;
use crate::analysis::NONE;
use crate::analysis::border::{Border, Piece};

/// What comes between L⁻¹ and L⁻ᵀ in an operation: J, Tᵀ or T, for `N` columns stored by slots.
#[inline(always)]
pub fn between<const N: usize>(
    border: &Border,
    l: &[f64],
    operation: Operation,
    x: &mut [[f64; N]],
) {
    let entries = |piece: &Piece| l[piece.at..].iter().step_by(4);
    let columns = |piece: &Piece| piece.first as usize..(piece.first + piece.len) as usize;
    let reciprocal = |piece: &Piece| l[piece.at + 4 * piece.len as usize];
    if operation == Operation::SolveRootT {
        for &slot in border.pairs.as_flattened() {
            x[slot as usize] = [0.0; N];
        }
        for piece in &border.pieces {
            let mut sum = [0.0; N];
            for (row, entry) in x[columns(piece)].iter().zip(entries(piece)) {
                (0..N).for_each(|w| sum[w] += entry * row[w]);
            }
            let own = &mut x[piece.slot as usize];
            (0..N).for_each(|w| own[w] -= sum[w]);
            if piece.release != NONE {
                *own = own.map(|value| value * reciprocal(piece));
                x[piece.release as usize] = *own;
            }
        }
    }
    for &[slot, _] in &border.pairs {
        x[slot as usize] = x[slot as usize].map(|value| -value);
    }
    if operation == Operation::SolveRoot {
        for piece in border.pieces.iter().rev() {
            let mut own = x[piece.slot as usize];
            if piece.release != NONE {
                let release = x[piece.release as usize];
                (0..N).for_each(|w| own[w] = (own[w] + release[w]) * reciprocal(piece));
                x[piece.slot as usize] = own;
            }
            for (row, entry) in x[columns(piece)].iter_mut().zip(entries(piece)) {
                (0..N).for_each(|w| row[w] -= entry * own[w]);
            }
        }
    }
}

/// What T's own change adds to the seed of a draw's adjoint, given ζ and the gradient t in ζ.
///
/// L J ζ stays zero at each multiplier, so its row of L has the adjoint −w (J ζ)ᵀ, where w is what Tᵀ leaves
/// in the multiplier's slot.
pub fn seed(border: &Border, l: &[f64], zeta: &[f64], t: &[f64]) -> Option<Product> {
    if border.pairs.is_empty() {
        return None;
    }
    let (mut carried, mut left, mut right) = (t.to_vec(), vec![0.0; t.len()], zeta.to_vec());
    between::<1>(border, l, Operation::SolveRoot, carried.as_chunks_mut().0);
    for slot in border.pairs.iter().map(|pair| pair[0] as usize) {
        (left[slot], right[slot]) = (carried[slot], -zeta[slot]);
    }
    Some(Product { left, right })
}
