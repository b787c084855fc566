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
    /// Where each node's update starts in the arena. Each sequence has a stack of its own there.
    pub update_at: Vec<usize>,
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

        let (mut update_at, mut arena) = (vec![0; count], 0);
        for sequence in branches.iter().chain([&crown]) {
            let (base, mut top) = (arena, arena);
            for s in sequence.iter().cloned().flatten() {
                let node = &analysis.nodes[s];
                // An update replaces those of its children that are on this stack.
                let stacked = analysis
                    .children(node)
                    .filter(|&(c, _)| update_at[c] >= base);
                top -= stacked
                    .map(|(_, child)| child.update_tiles())
                    .sum::<usize>();
                update_at[s] = top;
                top += node.update_tiles();
                arena = arena.max(top);
            }
            // A spare tile keeps even an empty update below the next stack.
            arena += 1;
        }
        Schedule {
            team,
            branches,
            crown,
            update_at,
            arena,
        }
    }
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
