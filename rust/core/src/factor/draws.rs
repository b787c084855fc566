//! How a draw x = R⁻ᵀ z changes with Q, while its white noise z is held.
//!
//! With t = L⁻¹ g, the change in gᵀx is −xᵀ dL t. So x tᵀ seeds the recurrence of the selected inverse, which
//! is the adjoint of the factorisation, and one pass gives the gradients of gᵀx and of log|Q| together.

use super::{Factor, Operation, constrained, panel, simplicial};
use crate::error::{Result, check_length};
use crate::kernels::simd::with_lanes;
use crate::kernels::{ZERO, numbers, vector_solve};
use crate::memory::zeros;

/// The matrix left rightᵀ, for two vectors of slots.
pub struct Product {
    pub left: Vec<f64>,
    pub right: Vec<f64>,
}

impl Factor {
    /// The Z for which d(slopeᵀ R⁻ᵀ z − log|Q| / 2) = −tr(Z dQ) / 2, laid out as the selected inverse is.
    pub fn draw_adjoint(&self, z: &[f64], slope: &[f64]) -> Result<Vec<f64>> {
        let (analysis, tiles) = (&*self.analysis, self.factored()?);
        let (l, mut x, mut t) = (numbers(tiles), self.in_slots(z)?, self.in_slots(slope)?);
        let mut seed = Vec::new();
        if let Some(columns) = &analysis.columns {
            simplicial::apply::<1>(columns, l, Operation::SolveRootT, x.as_chunks_mut().0);
            simplicial::apply::<1>(columns, l, Operation::SolveRoot, t.as_chunks_mut().0);
        } else {
            let panels = analysis
                .nodes
                .iter()
                .map(|node| panel(analysis, tiles, node));
            let mut sums = vec![ZERO; analysis.widest];
            // SAFETY: both vectors have every slot.
            with_lanes!(V => unsafe {
                for panel in panels.clone() {
                    vector_solve::forward::<V>(panel, t.as_chunks_mut().0);
                }
                constrained::between::<1>(&analysis.border, l, Operation::SolveRootT, x.as_chunks_mut().0);
                seed.extend(constrained::seed(&analysis.border, l, &x, &t));
                for panel in panels.rev() {
                    vector_solve::backward::<V>(panel, x.as_chunks_mut().0, &mut sums);
                }
            })
        }
        seed.push(Product { left: x, right: t });
        self.seeded_inverse(&seed)
    }

    fn in_slots(&self, values: &[f64]) -> Result<Vec<f64>> {
        check_length(self.dim(), values.len())?;
        let mut by_slot = zeros(4 * self.analysis.quads)?;
        for (&slot, &value) in self.analysis.slots.iter().zip(values) {
            by_slot[slot as usize] = value;
        }
        Ok(by_slot)
    }
}
