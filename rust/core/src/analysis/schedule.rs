//! Shares the tree among threads, and gives each update matrix its place in one arena.
//!
//! Whole subtrees go to single threads. The few large fronts above them, the crown, are taken one at a
//! time by all the threads together.

use std::collections::BinaryHeap;
use std::ops::Range;

use super::Analysis;
use crate::threads::Team;

/// Runs of nodes, in increasing order.
pub type Sequence = Vec<Range<usize>>;

pub struct Schedule {
    pub team: Team,
    /// Independent sets of subtrees, the heaviest first.
    pub branches: Vec<Sequence>,
    pub crown: Sequence,
    /// Where each node's update starts in the arena. First comes a stack for each member. Then the roots
    /// of the branches wait in the order that the crown takes them, so its stack grows over the spent ones.
    update_at: Vec<usize>,
    /// Where those roots begin.
    roots_at: usize,
    /// The tiles in one member's stack.
    stack: usize,
    pub arena: usize,
}

impl Schedule {
    pub fn new(analysis: &Analysis, team: Team) -> Schedule {
        let branches = if team == Team::SOLO {
            Vec::new()
        } else {
            branches(analysis, team)
        };
        let mut taken: Sequence = branches.iter().flatten().cloned().collect();
        let count = analysis.nodes.len();
        taken.push(count..count);
        taken.sort_unstable_by_key(|run| run.start);
        let mut done = 0;
        let gaps = taken
            .iter()
            .map(|run| std::mem::replace(&mut done, run.end)..run.start);
        let crown: Sequence = gaps.filter(|gap| !gap.is_empty()).collect();

        let mut update_at = vec![WAITING; count];
        // Each run of a branch is one subtree.
        let below_roots = branches.iter().flatten().map(|run| run.start..run.end - 1);
        let heights = below_roots.map(|run| stack_up(analysis, run, &mut update_at).0);
        let stack = heights.max().unwrap_or(0);
        let (lead, roots) = stack_up(analysis, crown.iter().cloned().flatten(), &mut update_at);
        // A spare tile keeps even an empty update on a stack below the roots.
        let roots_at = lead.max(stack * team.0.min(branches.len())) + 1;
        let mut arena = roots_at;
        for root in roots {
            update_at[root] = arena;
            arena += analysis.nodes[root].update_tiles();
        }
        // The others have no parent, and so no update.
        update_at
            .iter_mut()
            .filter(|at| **at == WAITING)
            .for_each(|at| *at = roots_at);
        Schedule {
            team,
            branches,
            crown,
            update_at,
            roots_at,
            stack,
            arena,
        }
    }

    /// How many threads take branches.
    pub fn members(&self) -> usize {
        self.team.0.min(self.branches.len())
    }

    /// Where each node's update starts in the arena, for the member that runs its branch. The crown is member 0's.
    #[inline(always)]
    pub fn updates(&self, member: usize) -> impl Fn(usize) -> usize {
        let shift = member * self.stack;
        move |s| match self.update_at[s] {
            at if at < self.roots_at => at + shift,
            at => at,
        }
    }
}

/// The place of an update that is on no stack.
const WAITING: usize = usize::MAX;

/// Places the updates of `nodes` on one stack. Gives the most by which its height exceeds the waiting
/// updates taken so far, and the nodes of those updates in the order taken.
fn stack_up(
    analysis: &Analysis,
    nodes: impl Iterator<Item = usize>,
    update_at: &mut [usize],
) -> (usize, Vec<usize>) {
    let (mut top, mut freed, mut lead, mut taken) = (0_usize, 0, 0, Vec::new());
    for s in nodes {
        let node = &analysis.nodes[s];
        // An update may replace those of its children.
        for (c, child) in analysis.children(node) {
            if update_at[c] == WAITING {
                freed += child.update_tiles();
                taken.push(c);
            } else {
                top -= child.update_tiles();
            }
        }
        update_at[s] = top;
        top += node.update_tiles();
        lead = lead.max(top.saturating_sub(freed));
    }
    (lead, taken)
}

fn branches(analysis: &Analysis, team: Team) -> Vec<Sequence> {
    let count = analysis.nodes.len();
    let (mut weight, mut first, mut is_root) = (
        vec![0_u64; count],
        Vec::from_iter(0..count),
        vec![true; count],
    );
    for (s, node) in analysis.nodes.iter().enumerate() {
        weight[s] = node.shape().cycles() as u64;
        for (c, _) in analysis.children(node) {
            weight[s] += weight[c];
            first[s] = first[c];
            is_root[c] = false;
        }
    }
    // The heaviest subtree gives its root to the crown until it is under half of one thread's share.
    let mut subtrees: BinaryHeap<_> = (0..count)
        .filter(|&s| is_root[s])
        .map(|s| (weight[s], s))
        .collect();
    let mut total: u64 = subtrees.iter().map(|subtree| subtree.0).sum();
    while let Some(&(heaviest, s)) = subtrees
        .peek()
        .filter(|top| top.0 * 2 * team.0 as u64 > total)
    {
        subtrees.pop();
        total -= heaviest;
        for (c, _) in analysis.children(&analysis.nodes[s]) {
            subtrees.push((weight[c], c));
            total += weight[c];
        }
    }
    // Light subtrees are bundled with their neighbours, to even out the finish.
    let mut roots: Vec<usize> = subtrees.into_iter().map(|subtree| subtree.1).collect();
    roots.sort_unstable();
    let bundle = total / (16 * team.0 as u64);
    let mut bundles: Vec<(u64, Sequence)> = Vec::new();
    for s in roots {
        match bundles
            .last_mut()
            .filter(|last| last.0 + weight[s] <= bundle)
        {
            Some((sum, sequence)) => {
                *sum += weight[s];
                sequence.push(first[s]..s + 1);
            }
            None => bundles.push((weight[s], Vec::from_iter(Some(first[s]..s + 1)))),
        }
    }
    bundles.sort_by_key(|bundle| std::cmp::Reverse(bundle.0));
    bundles.into_iter().map(|bundle| bundle.1).collect()
}
