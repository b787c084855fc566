//! Entries of Q⁻¹. This is the factorisation run backwards: each front receives from its parent the inverse
//! on its lower rows, completes it, and hands each child the part that the child's update came from.

use super::draws::Product;
use super::workspace::{Pass, Workspace};
use super::{Factor, panel, simplicial};
use crate::analysis::columns::Columns;
use crate::analysis::schedule::Sequence;
use crate::analysis::{Analysis, Node};
use crate::error::Result;
use crate::kernels::assemble::{extract, square_row};
use crate::kernels::invert::{self, invert};
use crate::kernels::{Tile, ZERO, negate, numbers, pack};
use crate::memory::{Shared, zeros};
use crate::threads::Team;

/// Reads what it wants from a node's square of Q⁻¹.
type Visitor<'a> = &'a (dyn Fn(&Node, &[Tile]) + Sync);

#[inline(always)]
fn element(square: &[Tile], node: &Node, row: u32, column: u32) -> f64 {
    numbers(square)[square_row(row, node.shape().bands()) + 4 * column as usize]
}

impl Factor {
    /// diag(Q⁻¹).
    pub fn variances(&self) -> Result<Vec<f64>> {
        if let Some(columns) = &self.analysis.columns {
            let inverse = self.invert_columns(columns, &[])?;
            return Ok(self
                .analysis
                .slots
                .iter()
                .map(|&j| inverse[columns.starts[j as usize] as usize])
                .collect());
        }
        let mut by_slot = zeros(4 * self.analysis.quads)?;
        let shared = Shared::new(&mut by_slot);
        self.visit_inverse(&[], &|node, square| {
            // SAFETY: each node has its own slots.
            let own = unsafe { shared.part_mut(4 * node.first as usize, node.width as usize) };
            (0..)
                .zip(own)
                .for_each(|(j, variance)| *variance = element(square, node, j, j));
        })?;
        Ok(self
            .analysis
            .slots
            .iter()
            .map(|&slot| by_slot[slot as usize])
            .collect())
    }

    /// Q⁻¹ at each stored entry of a sparse matrix (0 at those that are not read), or all n² entries for
    /// a dense one.
    pub fn selected_inverse(&self) -> Result<Vec<f64>> {
        self.seeded_inverse(&[])
    }

    /// The same entries of the symmetric Z for which Z L and L⁻ᵀ + seed have the same lower triangle.
    pub(super) fn seeded_inverse(&self, seed: &[Product]) -> Result<Vec<f64>> {
        let n = self.dim();
        let layout = self.analysis.layout.as_ref();
        let mut values = zeros(layout.map_or(n * n, |layout| layout.pattern.rows().len()))?;
        let (stored, shared) = (values.len(), Shared::new(&mut values));
        let Some(layout) = layout else {
            self.visit_inverse(seed, &|_, square| {
                // SAFETY: there is a single node.
                pack::unpack(square, n, unsafe { shared.part_mut(0, n * n) })
            })?;
            return Ok(values);
        };
        if let Some(columns) = &self.analysis.columns {
            for (value, &source) in self
                .invert_columns(columns, seed)?
                .into_iter()
                .zip(&columns.sources)
            {
                if let Some(target) = values.get_mut(source as usize) {
                    *target = value;
                }
            }
        } else {
            self.visit_inverse(seed, &|node, square| {
                self.analysis
                    .entries
                    .visit(&node.entries, |source, row, column| {
                        assert!(source < stored);
                        // SAFETY: each position of the pattern is the source of at most one entry.
                        unsafe { *shared.at(source) = element(square, node, row, column) };
                    });
            })?;
        }
        for [p, q] in layout.mirrors.pairs().filter(|[p, q]| p != q) {
            // One of the two was written, and the other is still zero.
            let value = values[p as usize] + values[q as usize];
            (values[p as usize], values[q as usize]) = (value, value);
        }
        Ok(values)
    }

    fn invert_columns(&self, columns: &Columns, seed: &[Product]) -> Result<Vec<f64>> {
        let (l, mut inverse) = (numbers(self.factored()?), zeros(columns.rows.len())?);
        for Product { left, right } in seed {
            simplicial::seed(columns, l, left, right, &mut inverse);
        }
        simplicial::invert(columns, l, &mut inverse);
        Ok(inverse)
    }

    fn visit_inverse(&self, seed: &[Product], visit: Visitor) -> Result<()> {
        let job = Job {
            analysis: &self.analysis,
            tiles: self.factored()?,
            seed,
            visit,
        };
        let run = |workspace: &mut Workspace| {
            let mut pass = workspace.prepare(job.analysis, invert::workspace, 0)?;
            let team = pass.schedule.team;
            team.run(|| {
                pass.crown(|pass, work| job.run(pass, &pass.schedule.crown, 0, work, team));
                pass.branches(&|branch, member, work| {
                    job.run(&pass, branch, member, work, Team::SOLO)
                });
            });
            Ok(())
        };
        // A dense matrix's workspace is too large to keep.
        match job.analysis.layout {
            Some(_) => self.workspaces.with(run),
            None => run(&mut Workspace::default()),
        }
    }
}

struct Job<'a> {
    analysis: &'a Analysis,
    tiles: &'a [Tile],
    seed: &'a [Product],
    visit: Visitor<'a>,
}

impl Job<'_> {
    /// Writes the seed in the node's columns of the square.
    fn sow(&self, node: &Node, square: &mut [Tile]) {
        let (shape, first) = (node.shape(), 4 * node.first);
        let own = (first..)
            .step_by(4)
            .take(shape.pivots)
            .map(|i| [i, i + 1, i + 2, i + 3]);
        let bands = own.chain(self.analysis.rows[node.bands()].iter().copied());
        for ((p, slots), band) in bands.enumerate().zip(square.chunks_mut(shape.bands())) {
            let band = &mut band[..shape.pivots.min(p + 1)];
            band.fill(ZERO);
            for Product { left, right } in self.seed {
                let left = slots.map(|slot| left[slot as usize]);
                for (column, right) in band
                    .as_flattened_mut()
                    .iter_mut()
                    .zip(&right[first as usize..])
                {
                    (0..4).for_each(|r| column[r] += left[r] * right);
                }
            }
        }
    }

    fn run(&self, pass: &Pass, sequence: &Sequence, member: usize, work: &mut [Tile], team: Team) {
        let (analysis, update_at) = (self.analysis, pass.schedule.updates(member));
        for s in sequence.iter().cloned().flatten().rev() {
            let node = &analysis.nodes[s];
            let size = node.shape().bands();
            // SAFETY: the parent has run, and the schedule keeps what it wrote here until now.
            let known = unsafe { pass.arena.part_mut(update_at(s), node.update_tiles()) };
            // The panel of a node with negative pivots is that of the negated front.
            let negative = analysis.border.is_negative(s);
            if negative {
                negate(known);
            }
            let seeded = !self.seed.is_empty();
            if seeded {
                self.sow(node, work);
            }
            invert(
                panel(analysis, self.tiles, node).tiles,
                node.shape(),
                known,
                work,
                seeded,
                team,
            );
            if negative {
                negate(&mut work[..size * size]);
            }
            let square = &work[..size * size];
            (self.visit)(node, square);
            for (c, child) in analysis.children(node) {
                let places = &analysis.places[child.bands()];
                // SAFETY: the child's place in the arena overlaps only spent triangles, and the analysis
                // gave places inside this front.
                unsafe {
                    let target =
                        Shared::new(pass.arena.part_mut(update_at(c), child.update_tiles()));
                    let team = team.at_most(25 * child.update_tiles());
                    team.split(0..places.len(), |bands| {
                        extract(numbers(square), size, target, places, bands)
                    });
                }
            }
        }
    }
}
