//! Solves with the factor, and products with it, in place and in the caller's order.

use std::cell::RefCell;
use std::ops::Range;

use super::{Factor, panel};
use crate::analysis::Analysis;
use crate::error::{Result, check_length};
use crate::kernels::block_solve::{self, Row};
use crate::kernels::simd::with_lanes;
use crate::kernels::{Tile, ZERO, vector_solve};
use crate::memory::{Shared, Tiles};
use crate::threads::Team;

/// What to do to a right-hand side x, where Q = R Rᵀ.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operation {
    /// Q⁻¹ x
    Solve,
    /// R⁻¹ x
    SolveRoot,
    /// R⁻ᵀ x
    SolveRootT,
    /// R x
    RootDot,
    /// Rᵀ x
    RootTDot,
}

/// How a matrix lies in a slice.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Storage {
    ByRows,
    ByColumns,
}

/// Columns handled at once, which is what the registers hold.
const BLOCK: usize = 12;

thread_local!(static SCRATCH: RefCell<Tiles> = RefCell::default());

impl Factor {
    /// x ← Q⁻¹ x. Like the other solves of one vector, it allocates only the first time on each thread.
    pub fn solve(&self, x: &mut [f64]) -> Result<()> {
        self.apply(Operation::Solve, x, 1, Storage::ByRows)
    }

    /// x ← R⁻¹ x.
    pub fn solve_root(&self, x: &mut [f64]) -> Result<()> {
        self.apply(Operation::SolveRoot, x, 1, Storage::ByRows)
    }

    /// x ← R⁻ᵀ x, which turns white noise into a draw from N(0, Q⁻¹).
    pub fn solve_root_t(&self, x: &mut [f64]) -> Result<()> {
        self.apply(Operation::SolveRootT, x, 1, Storage::ByRows)
    }

    /// Applies an operation to each column of an n × `columns` matrix.
    pub fn apply(
        &self,
        operation: Operation,
        x: &mut [f64],
        columns: usize,
        storage: Storage,
    ) -> Result<()> {
        let (analysis, tiles, n) = (&*self.analysis, self.factored()?, self.dim());
        check_length(n.saturating_mul(columns), x.len())?;
        if x.is_empty() {
            return Ok(());
        }
        if columns == 1 && !matches!(operation, Operation::RootDot | Operation::RootTDot) {
            return SCRATCH.with_borrow_mut(|scratch| {
                scratch.grow(analysis.quads.div_ceil(4) + analysis.widest)?;
                solve_vector(analysis, tiles, operation, x, scratch);
                Ok(())
            });
        }
        let strides = if storage == Storage::ByRows {
            (columns, 1)
        } else {
            (1, n)
        };
        let job = Job {
            analysis,
            tiles,
            operation,
            x: Shared::new(x),
            strides,
        };
        let blocks = columns.div_ceil(BLOCK);
        let cycles = 40.0 * (tiles.len() + n) as f64 * blocks as f64;
        let team = Team(Team::for_work(cycles).0.min(blocks));
        let each = analysis.quads * columns.min(BLOCK).div_ceil(4);
        let mut scratch = Tiles::zeros(team.0 * each)?;
        let scratch = Shared::new(&mut scratch);
        // Narrow blocks go out several at a time, so that threads write to different cache lines.
        let step = BLOCK * (blocks / (8 * team.0)).max(1);
        team.run(|| {
            team.each(columns.div_ceil(step), &|member, piece| {
                // SAFETY: each member has its own part, and its calls do not overlap.
                let scratch = unsafe { scratch.part_mut(member * each, each) };
                for first in (piece * step..columns.min((piece + 1) * step)).step_by(BLOCK) {
                    let block = first..columns.min(first + BLOCK);
                    match block.len().div_ceil(4) {
                        1 => job.block::<1>(block, scratch),
                        2 => job.block::<2>(block, scratch),
                        _ => job.block::<3>(block, scratch),
                    }
                }
            })
        });
        Ok(())
    }
}

fn solve_vector(
    analysis: &Analysis,
    tiles: &[Tile],
    operation: Operation,
    x: &mut [f64],
    scratch: &mut [Tile],
) {
    let scratch = &mut scratch[..analysis.quads.div_ceil(4) + analysis.widest];
    scratch.fill(ZERO);
    let (sums, work) = scratch.split_at_mut(analysis.widest);
    let work = work.as_flattened_mut();
    for (&slot, &value) in analysis.slots.iter().zip(&*x) {
        work.as_flattened_mut()[slot as usize] = value;
    }
    // SAFETY: `work` has every slot. Panels with one band of pivots, the commonest, get their own code.
    with_lanes!(V => unsafe {
        if operation != Operation::SolveRootT {
            for node in &analysis.nodes {
                match panel(analysis, tiles, node) {
                    narrow if narrow.pivots == 1 => vector_solve::forward::<V>(narrow, work),
                    wide => vector_solve::forward::<V>(wide, work),
                }
            }
        }
        if operation != Operation::SolveRoot {
            for node in analysis.nodes.iter().rev() {
                match panel(analysis, tiles, node) {
                    narrow if narrow.pivots == 1 => vector_solve::backward::<V>(narrow, work, &mut [ZERO]),
                    wide => vector_solve::backward::<V>(wide, work, sums),
                }
            }
        }
    });
    for (&slot, value) in analysis.slots.iter().zip(x) {
        *value = work.as_flattened()[slot as usize];
    }
}

struct Job<'a> {
    analysis: &'a Analysis,
    tiles: &'a [Tile],
    operation: Operation,
    x: Shared<f64>,
    /// From one row of x to the next, and from one column to the next.
    strides: (usize, usize),
}

impl Job<'_> {
    /// Handles up to 4 W columns, which no other thread uses.
    fn block<const W: usize>(&self, columns: Range<usize>, scratch: &mut [Tile]) {
        let (analysis, operation) = (self.analysis, self.operation);
        let scratch = &mut scratch[..W * analysis.quads];
        scratch.fill(ZERO);
        let work: &mut [Row<W>] = scratch.as_flattened_mut().as_chunks_mut().0;
        // SAFETY: the row and column are inside x, whose size was checked, and the column is this call's.
        let cell =
            |i: usize, j: usize| unsafe { self.x.at(i * self.strides.0 + j * self.strides.1) };
        for (i, &slot) in analysis.slots.iter().enumerate() {
            let row = work[slot as usize].as_flattened_mut();
            row.iter_mut()
                .zip(columns.clone())
                .for_each(|(value, j)| *value = *cell(i, j));
        }
        let panels = || {
            analysis
                .nodes
                .iter()
                .map(|node| panel(analysis, self.tiles, node))
        };
        if matches!(operation, Operation::Solve | Operation::SolveRoot) {
            with_lanes!(V => for panel in panels() { block_solve::forward::<V, W>(panel, work) });
        }
        match operation {
            Operation::SolveRoot => {}
            Operation::Solve | Operation::SolveRootT => {
                with_lanes!(V => for panel in panels().rev() { block_solve::backward::<V, W>(panel, work) })
            }
            Operation::RootDot => {
                with_lanes!(V => for panel in panels().rev() { block_solve::multiply::<V, W>(panel, work) })
            }
            Operation::RootTDot => {
                with_lanes!(V => for panel in panels() { block_solve::multiply_transpose::<V, W>(panel, work) })
            }
        }
        for (i, &slot) in analysis.slots.iter().enumerate() {
            let row = work[slot as usize].as_flattened();
            row.iter()
                .zip(columns.clone())
                .for_each(|(value, j)| *cell(i, j) = *value);
        }
    }
}
