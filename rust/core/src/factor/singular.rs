//! Decides when a pivot is zero to rounding.
//!
//! Every pivot is held against its own diagonal entry as the factorisation runs. That misses a singular
//! matrix, such as a weighted D − W, whose last row has a small diagonal entry but inherits the rounding
//! errors of rows with large ones. So a last pivot that is very small is looked at again.

use super::Factor;
use crate::error::{Error, Result};
use crate::kernels::{numbers, triangle};

/// What a pivot must exceed: the rounding error of a sum over `terms` earlier columns.
#[inline(always)]
pub fn pivot_floor(diagonal: f64, terms: u32) -> f64 {
    4.0 * f64::EPSILON * (f64::from(terms) + 16.0) * diagonal + f64::MIN_POSITIVE
}

/// A pivot this many times smaller than its diagonal entry is looked at again.
const SUSPICIOUS: f64 = 1e6;

impl Factor {
    /// Declares the factor valid unless Q is singular to rounding. `diagonal` gives Qᵢᵢ.
    pub(super) fn accept(&mut self, diagonal: impl Fn(usize) -> f64) -> Result<()> {
        self.valid = true;
        let verdict = self.most_suspicious(&diagonal).map_or(Ok(()), |index| {
            // x = R⁻ᵀ eⱼ has xᵀ Q x = 1, and rounding Q moves that by about ε Σ Qᵢᵢ xᵢ².
            let mut x = vec![0.0; self.dim()];
            x[index] = 1.0;
            self.solve_root_t(&mut x)?;
            let size: f64 = x.iter().enumerate().map(|(i, x)| diagonal(i) * x * x).sum();
            if 4.0 * f64::EPSILON * size < 1.0 {
                Ok(())
            } else {
                Err(Error::NotPositiveDefinite { index })
            }
        });
        self.valid = verdict.is_ok();
        verdict
    }

    /// The row whose pivot lost most, among those that end a connected component.
    fn most_suspicious(&self, diagonal: impl Fn(usize) -> f64) -> Option<usize> {
        let (analysis, tiles) = (&*self.analysis, &*self.tiles);
        let mut worst = (SUSPICIOUS, None);
        for &row in &analysis.last_rows {
            let (row, slot) = (row as usize, analysis.slots[row as usize] as usize);
            let reciprocal = match &analysis.columns {
                Some(columns) => numbers(tiles)[columns.starts[slot] as usize],
                None => {
                    let node = &analysis.nodes[analysis
                        .nodes
                        .partition_point(|node| node.first as usize <= slot / 4)
                        - 1];
                    let band = slot / 4 - node.first as usize;
                    tiles[node.tiles_at + triangle(band) + band][slot % 4][slot % 4]
                }
            };
            let loss = diagonal(row) * reciprocal * reciprocal;
            if loss > worst.0 {
                worst = (loss, Some(row));
            }
        }
        worst.1
    }
}
