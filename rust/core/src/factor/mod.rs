//! The Cholesky factor of a sparse or dense matrix. A dense matrix is a single supernode.

mod constrained;
mod dense;
mod draws;
mod export;
mod inverse;
mod multifrontal;
mod simplicial;
mod singular;
mod solve;
#[cfg(test)]
mod tests;
mod workspace;

use std::sync::Arc;

pub use solve::{Operation, Storage};

use crate::analysis::symmetry::Layout;
use crate::analysis::{Analysis, Node, Ordering, Part, Pattern};
use crate::error::{Error, Result, check_length};
use crate::kernels::vector_solve::Panel;
use crate::kernels::{Tile, numbers, numbers_mut, triangle};
use crate::memory::Tiles;
use singular::pivot_floor;
use workspace::Workspaces;

/// Q = R Rᵀ, where R = Pᵀ L P is triangular up to an ordering P that never shows.
pub struct Factor {
    analysis: Arc<Analysis>,
    /// The panel of each supernode. Empty until the first factorisation.
    tiles: Tiles,
    valid: bool,
    workspaces: Workspaces,
}

impl Factor {
    /// Analyses a sparse pattern. [`refactor`](Self::refactor) then supplies the numbers.
    pub fn analyse(pattern: Pattern, part: Part, ordering: &Ordering) -> Result<Factor> {
        Factor::analyse_bordered(pattern, part, ordering, 0)
    }

    /// The same for a precision P that need be definite only where Nᵀx = 0, for k constraints. The matrix is
    ///
    /// ```text
    /// P + E D Eᵀ   N   E D
    /// Nᵀ           0   0
    /// D Eᵀ         0   D
    /// ```
    ///
    /// where E picks k rows, the pins, such that the first block is definite, and D is diagonal and positive.
    /// Each of the last k rows stores a zero for every constraint that must hold before its pin is taken back.
    ///
    /// On the rows of P, solves and inverses then give the covariance Σ under the constraints, and R⁻ᵀ stands
    /// for a root S with S Sᵀ = Σ. Right-hand sides must be zero on the other rows. The log-determinant is
    /// that of P on the subspace, plus those of NᵀN and D.
    pub fn analyse_bordered(
        pattern: Pattern,
        part: Part,
        ordering: &Ordering,
        constraints: usize,
    ) -> Result<Factor> {
        let analysis = Analysis::sparse(pattern, part, ordering, constraints)?;
        Ok(Factor::empty(Arc::new(analysis)))
    }

    /// Room for a dense matrix. [`refactor_dense`](Self::refactor_dense) then supplies the numbers.
    pub fn dense(n: usize) -> Result<Factor> {
        Ok(Factor::empty(Arc::new(Analysis::dense(n)?)))
    }

    fn empty(analysis: Arc<Analysis>) -> Factor {
        Factor {
            analysis,
            tiles: Tiles::default(),
            valid: false,
            workspaces: Workspaces::default(),
        }
    }

    /// An independent factor that shares this one's analysis.
    pub fn try_clone(&self) -> Result<Factor> {
        let mut twin = Factor::empty(self.analysis.clone());
        twin.workspaces = self.workspaces.clone();
        if self.valid {
            twin.tiles.grow(self.tiles.len())?;
            twin.tiles.copy_from_slice(&self.tiles);
            twin.valid = true;
        }
        Ok(twin)
    }

    /// The number of rows.
    pub fn dim(&self) -> usize {
        self.analysis.slots.len()
    }

    /// The predicted cycles of a factorisation, and the numbers that the factor holds.
    pub fn work(&self) -> (f64, usize) {
        let numbers = 16 * self.analysis.tiles;
        // A very sparse factor has no fronts to count, and takes some 20 cycles an entry.
        (
            self.analysis
                .cycles
                .max(if self.analysis.columns.is_some() {
                    20.0 * numbers as f64
                } else {
                    0.0
                }),
            numbers,
        )
    }

    /// The pattern that was analysed, unless the matrix is dense.
    pub fn pattern(&self) -> Result<&Pattern> {
        Ok(&layout(&self.analysis)?.pattern)
    }

    /// Factors the sparse matrix that has these values on the pattern. After a failure the factor
    /// refuses every question until it is refactored.
    pub fn refactor(&mut self, values: &[f64]) -> Result<()> {
        self.refactor_after(values, Layout::check_symmetric)
    }

    /// [`refactor`](Self::refactor), taking symmetry on trust.
    pub fn refactor_symmetric(&mut self, values: &[f64]) -> Result<()> {
        self.refactor_after(values, Layout::check_finite)
    }

    fn refactor_after(
        &mut self,
        values: &[f64],
        check: fn(&Layout, &[f64]) -> Result<()>,
    ) -> Result<()> {
        self.valid = false;
        let analysis = self.analysis.clone();
        let layout = layout(&analysis)?;
        check_length(layout.pattern.rows().len(), values.len())?;
        if layout.part == Part::Whole {
            check(layout, values)?;
        }
        self.tiles.grow(self.analysis.tiles)?;
        let failed_slot = match &self.analysis.columns {
            Some(columns) => {
                simplicial::factor(columns, values, numbers_mut(&mut self.tiles)).err()
            }
            None => self.workspaces.with(|workspace| {
                multifrontal::factor(&self.analysis, values, &mut self.tiles, workspace)
            })?,
        };
        if let Some(slot) = failed_slot {
            // A value that is read and is not finite always spoils a pivot.
            layout.check_finite(values)?;
            return Err(Error::NotPositiveDefinite {
                index: self.analysis.rows_by_slot()[slot] as usize,
            });
        }
        self.accept(|i| values[layout.diagonal[i] as usize])
    }

    /// Forgets the matrix, as a failed refactorisation does.
    pub fn invalidate(&mut self) {
        self.valid = false;
    }

    /// log |Q|.
    pub fn logdet(&self) -> Result<f64> {
        let tiles = self.factored()?;
        // Both kinds of factor store the reciprocals of R's diagonal.
        let mut product = Product::ONE;
        if let Some(columns) = &self.analysis.columns {
            columns.starts[..columns.len()]
                .iter()
                .for_each(|&at| product.times(numbers(tiles)[at as usize]));
        }
        for node in &self.analysis.nodes {
            for j in 0..node.width as usize {
                product.times(tiles[node.tiles_at + triangle(j / 4) + j / 4][j % 4][j % 4]);
            }
        }
        Ok(0.0 - 2.0 * product.ln())
    }

    fn factored(&self) -> Result<&[Tile]> {
        if self.valid {
            Ok(&self.tiles)
        } else {
            Err(Error::NotFactored)
        }
    }
}

/// A product that cannot overflow, so that one logarithm serves for all its terms.
struct Product {
    fraction: f64,
    exponent: i64,
}

impl Product {
    const ONE: Product = Product {
        fraction: 1.0,
        exponent: 0,
    };

    /// The term lies within 2^±512, as the reciprocal of a square root does.
    #[inline(always)]
    fn times(&mut self, term: f64) {
        self.fraction *= term;
        if !(1e-100..1e100).contains(&self.fraction) {
            let exponent = (self.fraction.to_bits() >> 52) as i64 - 1023;
            self.fraction = f64::from_bits(
                self.fraction
                    .to_bits()
                    .wrapping_sub((exponent << 52) as u64),
            );
            self.exponent += exponent;
        }
    }

    fn ln(&self) -> f64 {
        self.fraction.ln() + self.exponent as f64 * std::f64::consts::LN_2
    }
}

fn layout(analysis: &Analysis) -> Result<&Layout> {
    analysis.layout.as_ref().ok_or(Error::WrongKind("sparse"))
}

#[inline(always)]
fn panel<'a>(analysis: &'a Analysis, tiles: &'a [Tile], node: &Node) -> Panel<'a> {
    let shape = node.shape();
    Panel {
        tiles: &tiles[node.tiles_at..][..shape.panel()],
        pivots: shape.pivots,
        first: node.first as usize,
        rows: &analysis.rows[node.bands()],
    }
}
