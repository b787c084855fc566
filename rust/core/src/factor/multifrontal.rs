//! The numeric factorisation. Each supernode gathers its entries and its children's updates in a dense
//! front, eliminates its columns there, and leaves the rest as an update for its parent.

use std::cell::RefCell;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::pivot_floor;
use super::workspace::{Pass, Workspace};
use crate::analysis::Analysis;
use crate::analysis::schedule::Sequence;
use crate::error::Result;
use crate::kernels::assemble::{extend_add, store_panel, triangle_row};
use crate::kernels::eliminate::eliminate;
use crate::kernels::{Tile, ZERO, numbers_mut, triangle};
use crate::memory::Shared;
use crate::threads::Team;

thread_local!(static FLOORS: RefCell<Vec<f64>> = const { RefCell::new(Vec::new()) });

/// Gives the slot of the first pivot that fails, if one does.
pub fn factor(
    analysis: &Analysis,
    values: &[f64],
    tiles: &mut [Tile],
    workspace: &mut Workspace,
) -> Result<Option<usize>> {
    assert!(tiles.len() == analysis.tiles);
    let mut pass = workspace.prepare(analysis, |shape| triangle(shape.bands()), tiles.len())?;
    let job = Job {
        analysis,
        values,
        tiles: Shared::new(tiles),
        failed: AtomicUsize::new(usize::MAX),
    };
    let team = pass.schedule.team;
    team.run(|| {
        pass.branches(&|branch, member, front| job.run(&pass, branch, member, front, Team::SOLO));
        pass.crown(|pass, front| job.run(pass, &pass.schedule.crown, 0, front, team));
    });
    Ok(Some(job.failed.into_inner()).filter(|&slot| slot != usize::MAX))
}

struct Job<'a> {
    analysis: &'a Analysis,
    values: &'a [f64],
    tiles: Shared<Tile>,
    /// The first slot whose pivot failed. Earlier nodes still run, so it does not depend on the schedule.
    failed: AtomicUsize,
}

impl Job<'_> {
    fn run(&self, pass: &Pass, sequence: &Sequence, member: usize, front: &mut [Tile], team: Team) {
        // Taken and put back, since a thread that waits for its team may take up another factorisation.
        let mut floors = FLOORS.take();
        floors.resize(4 * self.analysis.widest, 0.0);
        'nodes: for run in sequence {
            for s in run.clone() {
                let first = 4 * self.analysis.nodes[s].first as usize;
                if first > self.failed.load(Relaxed) {
                    break 'nodes;
                }
                if let Err(column) = self.node(pass, s, member, front, &mut floors, team) {
                    self.failed.fetch_min(first + column, Relaxed);
                }
            }
        }
        FLOORS.set(floors);
    }

    #[inline(always)]
    fn node(
        &self,
        pass: &Pass,
        s: usize,
        member: usize,
        front: &mut [Tile],
        floors: &mut [f64],
        team: Team,
    ) -> std::result::Result<(), usize> {
        let (analysis, update_at) = (self.analysis, pass.schedule.updates(member));
        let node = &analysis.nodes[s];
        let shape = node.shape();
        let front = &mut front[..triangle(shape.bands())];
        let (size, shared) = (front.len(), Shared::new(front));

        team.at_most(8 * size).split(0..size, |piece| {
            // SAFETY: the pieces are disjoint parts of the front.
            unsafe { shared.part_mut(piece.start, piece.len()) }.fill(ZERO)
        });

        let numbers = numbers_mut(front);
        analysis
            .entries
            .visit(&node.entries, |source, row, column| {
                numbers[triangle_row(row) + 4 * column as usize] =
                    self.values.get(source).copied().unwrap_or(0.0);
            });
        let floors = &mut floors[..node.width as usize];
        for (j, floor) in floors.iter_mut().enumerate() {
            *floor = pivot_floor(numbers[triangle_row(j as u32) + 4 * j], node.descendants);
        }

        let numbers = Shared::new(numbers);
        for (c, child) in analysis.children(node) {
            let places = &analysis.places[child.bands()];
            // SAFETY: the schedule finishes a child before its parent and keeps its update until then. The
            // analysis gave increasing places inside this front, so different bands have different rows.
            unsafe {
                let update = pass.arena.part(update_at(c), child.update_tiles());
                team.at_most(25 * update.len())
                    .split(0..places.len(), |bands| {
                        extend_add(numbers, update, places, bands)
                    });
            }
        }

        // SAFETY: the node's panel is its own, and its place in the arena overlaps only spent updates.
        let (panel, update) = unsafe {
            (
                self.tiles.part_mut(node.tiles_at, shape.panel()),
                pass.arena.part_mut(update_at(s), node.update_tiles()),
            )
        };
        eliminate(front, shape, floors, update, team)?;
        store_panel(front, shape, panel, team);
        Ok(())
    }
}
