//! The factor's contents in plain form: R entry by entry, and the state from which a factor is restored.

use super::{Factor, panel};
use crate::analysis::{NONE, Part};
use crate::error::{Result, check_length};
use crate::kernels::block_solve::plain_diagonal;
use crate::kernels::{numbers, numbers_mut};

impl Factor {
    /// Calls `visit(row, column, value)` for each nonzero of R.
    pub fn visit_root(&self, mut visit: impl FnMut(usize, usize, f64)) -> Result<()> {
        let (tiles, row_in) = (self.factored()?, self.analysis.rows_by_slot());
        if let Some(columns) = &self.analysis.columns {
            for (j, &column) in row_in[..columns.len()].iter().enumerate() {
                let root = 1.0 / numbers(tiles)[columns.starts[j] as usize];
                visit(column as usize, column as usize, root);
                for at in columns.below(j).filter(|&at| numbers(tiles)[at] != 0.0) {
                    visit(
                        row_in[columns.rows[at] as usize] as usize,
                        column as usize,
                        numbers(tiles)[at] * root,
                    );
                }
            }
        }
        for node in &self.analysis.nodes {
            let panel = panel(&self.analysis, tiles, node);
            let pivot_rows = (node.first..)
                .take(panel.pivots)
                .map(|quad| [0, 1, 2, 3].map(|r| 4 * quad + r));
            for (p, slots) in pivot_rows.chain(panel.rows.iter().copied()).enumerate() {
                let band = &panel.tiles[node.shape().panel_band(p)..][..panel.pivots.min(p + 1)];
                for (j, &tile) in band.iter().enumerate() {
                    let tile = if j == p { plain_diagonal(tile) } else { tile };
                    for (quad, &column) in tile.iter().zip(&row_in[4 * (panel.first + j)..]) {
                        for (&value, row) in
                            quad.iter().zip(slots.map(|slot| row_in[slot as usize]))
                        {
                            if value != 0.0 && row != NONE && column != NONE {
                                visit(row as usize, column as usize, value);
                            }
                        }
                    }
                }
            }
        }
        Ok(())
    }

    /// The rows of a sparse matrix in an order that makes R lower triangular. Analysing the same pattern
    /// and part with this as the given ordering yields the same layout of [`numbers`](Self::numbers).
    pub fn order(&self) -> &[u32] {
        &self.analysis.order
    }

    /// The part of a sparse matrix that is read.
    pub fn part(&self) -> Result<Part> {
        Ok(super::layout(&self.analysis)?.part)
    }

    /// The stored numbers, in a layout private to this version of the crate.
    pub fn numbers(&self) -> Result<&[f64]> {
        Ok(numbers(self.factored()?))
    }

    /// Takes the [`numbers`](Self::numbers) of a factor with the same analysis.
    pub fn restore(&mut self, stored: &[f64]) -> Result<()> {
        self.valid = false;
        check_length(self.analysis.tiles.saturating_mul(16), stored.len())?;
        self.tiles.grow(self.analysis.tiles)?;
        numbers_mut(&mut self.tiles).copy_from_slice(stored);
        self.valid = true;
        Ok(())
    }
}
