//! Groups columns into supernodes, storing extra zeros wherever that is predicted to save time.

use std::cmp::Reverse;

use super::NONE;
use super::graph::{Graph, members, ranks};
use super::tree::{Tree, postorder};
use crate::kernels::{Shape, triangle};

/// Supernodes in postorder.
pub struct Supernodes {
    /// The vertices of each, in the order of elimination.
    pub columns: Graph,
    pub parent: Vec<u32>,
}

#[derive(Clone, Copy)]
struct Group {
    width: u32,
    /// The rows below the pivots, or a bound on them.
    below: u32,
    /// The group that this one has joined, which has a higher number, or `NONE`.
    joined: u32,
}

pub fn amalgamate(tree: &Tree) -> Supernodes {
    let (mut group_of, mut groups, parent) = chains(tree);
    let count = groups.len();
    // An empty group stands above the roots, so that they are siblings.
    groups.push(Group {
        width: 0,
        below: 0,
        joined: NONE,
    });
    // The cycles of a front in one factorisation, and a price for each tile of L that stands for several
    // solves and for the memory itself, which is dearer when the factor is huge.
    let price = if tree.entries() > 1 << 24 {
        300.0
    } else {
        120.0
    };
    let cost = |width: u32, below: u32| {
        let shape = Shape {
            pivots: width.div_ceil(4) as usize,
            below: below.div_ceil(4) as usize,
        };
        shape.cycles() + price * shape.panel() as f64
    };
    let mut children = members(&parent, count + 1);
    for above in 0..=count {
        let span = children.arcs(above as u32);
        absorb(&mut groups, above, &mut children.neighbours[span], cost);
    }

    let survivors: Vec<u32> = (0..count as u32)
        .filter(|&g| groups[g as usize].joined == NONE)
        .collect();
    let mut label = ranks(&survivors, count + 1);
    for g in (0..count).rev().filter(|&g| groups[g].joined != NONE) {
        label[g] = label[groups[g].joined as usize];
    }
    let parent: Vec<u32> = survivors
        .iter()
        .map(|&g| label[parent[g as usize] as usize])
        .collect();
    // The updates of a small factor take no memory to speak of, in any order.
    let post = if tree.entries() < 1 << 14 {
        postorder(&parent)
    } else {
        let update = |&g: &u32| triangle(groups[g as usize].below.div_ceil(4) as usize);
        frugal_postorder(&parent, &Vec::from_iter(survivors.iter().map(update)))
    };
    let rank = ranks(&post, post.len());
    group_of
        .iter_mut()
        .for_each(|g| *g = rank[label[*g as usize] as usize]);
    let mut columns = members(&group_of, post.len());
    columns
        .neighbours
        .iter_mut()
        .for_each(|j| *j = tree.order[*j as usize]);
    let parent = post.iter().map(|&s| {
        rank.get(parent[s as usize] as usize)
            .copied()
            .unwrap_or(NONE)
    });
    Supernodes {
        columns,
        parent: parent.collect(),
    }
}

/// The postorder that keeps the stack of updates lowest: the child whose subtree needs
/// most beyond its own update goes first. Parents have higher numbers than their children.
fn frugal_postorder(parent: &[u32], updates: &[usize]) -> Vec<u32> {
    let count = parent.len();
    let mut children = members(parent, count);
    let (mut peak, mut size) = (updates.to_vec(), vec![1; count]);
    // Until the second pass, where each subtree starts within its parent's.
    let mut start = vec![0; count];
    for s in 0..count {
        let span = children.arcs(s as u32);
        let own = &mut children.neighbours[span];
        own.sort_unstable_by_key(|&c| (Reverse(peak[c as usize] - updates[c as usize]), c));
        let mut stacked = 0;
        for c in own.iter().map(|&c| c as usize) {
            peak[s] = peak[s].max(stacked + peak[c]);
            stacked += updates[c];
            start[c] = size[s] - 1;
            size[s] += size[c];
        }
    }
    let mut end = count as u32;
    for s in (0..count).rev() {
        if parent[s] == NONE {
            end -= size[s];
            start[s] = end;
        } else {
            start[s] += start[parent[s] as usize];
        }
    }
    let mut post = vec![0; count];
    (0..count).for_each(|s| post[(start[s] + size[s] - 1) as usize] = s as u32);
    post
}

/// Runs of columns that share their rows: the group of each column, the groups, and their parents.
fn chains(tree: &Tree) -> (Vec<u32>, Vec<Group>, Vec<u32>) {
    let n = tree.order.len();
    let (mut group_of, mut groups, mut parent) = (
        Vec::with_capacity(n),
        Vec::with_capacity(n + 1),
        Vec::with_capacity(n),
    );
    let mut width = 0;
    for j in 0..n {
        group_of.push(groups.len() as u32);
        width += 1;
        if tree.parent[j] as usize != j + 1 || tree.counts[j] != tree.counts[j + 1] + 1 {
            groups.push(Group {
                width,
                below: tree.counts[j] - 1,
                joined: NONE,
            });
            parent.push(tree.parent[j]);
            width = 0;
        }
    }
    parent.iter_mut().for_each(|j| {
        *j = group_of
            .get(*j as usize)
            .copied()
            .unwrap_or(groups.len() as u32)
    });
    (group_of, groups, parent)
}

/// Merges children into their parent, and those that are left into each other.
fn absorb(
    groups: &mut [Group],
    above: usize,
    children: &mut [u32],
    cost: impl Fn(u32, u32) -> f64,
) {
    let Group {
        mut width, below, ..
    } = groups[above];
    let front = width + below;
    children.sort_unstable_by_key(|&child| (Reverse(groups[child as usize].below), child));
    let mut sibling: Option<usize> = None;
    for child in children.iter().map(|&child| child as usize) {
        let own = groups[child];
        let alone = cost(own.width, own.below);
        if width > 0 && cost(width + own.width, below) <= cost(width, below) + alone {
            width += own.width;
            groups[child].joined = above as u32;
            continue;
        }
        if let Some(other) = sibling.replace(child) {
            let theirs = groups[other];
            let both = Group {
                width: own.width + theirs.width,
                below: front.min(own.below + theirs.below),
                joined: NONE,
            };
            if both.width <= 4
                && cost(both.width, both.below) <= alone + cost(theirs.width, theirs.below)
            {
                let (first, last) = (child.min(other), child.max(other));
                groups[first].joined = last as u32;
                groups[last] = both;
                sibling = Some(last);
            }
        }
    }
    groups[above].width = width;
}
