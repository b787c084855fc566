//! Chooses the order of elimination.
//!
//! Dense rows are set aside to go last, and rows with one pattern (the outcomes of one site) are ordered
//! as a single vertex. Each method then orders the graph that is left, and the cheapest factor wins.

mod dissection;
mod minimum_fill;
mod separator;

use super::NONE;
use super::graph::{Graph, members, ranks};
use super::tree::Tree;
use crate::error::{Error, Result};
use minimum_fill::Score;

/// How to order the rows. The choice depends on the pattern alone, never on timing or threads.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Ordering {
    /// For one factorisation: minimum fill, and nested dissection only where it should repay its own time.
    #[default]
    Quick,
    /// For many: minimum fill, minimum degree and, unless the factor is already light, nested dissection.
    Thorough,
    MinimumDegree,
    NestedDissection,
    /// The rows in their order of elimination.
    Given(Vec<u32>),
}

pub fn choose(graph: &Graph, ordering: &Ordering) -> Result<Tree> {
    if let Ordering::Given(order) = ordering {
        let n = graph.len();
        if order.len() != n
            || order.iter().any(|&v| v as usize >= n)
            || ranks(order, n).contains(&NONE)
        {
            return Err(Error::Corrupt(
                "the ordering is not a permutation of the rows".into(),
            ));
        }
        return Ok(Tree::new(graph, order));
    }
    let reduced = Reduced::new(graph);
    let core = reduced.as_ref().map_or(graph, |reduced| &reduced.graph);
    let n = core.len();
    let weights = reduced
        .as_ref()
        .map_or_else(|| vec![1; n], Reduced::weights);
    let tree_of = |order: Vec<u32>| match &reduced {
        Some(reduced) => Tree::new(graph, &reduced.expand(&order)),
        None => Tree::new(graph, &order),
    };
    let greedy = |score| tree_of(minimum_fill::order(core, &weights, n, score));
    let dissected = |tries| tree_of(dissection::order(core, &weights, tries));
    let cheaper = |a: Tree, b: Tree| if b.cycles() < a.cycles() { b } else { a };
    // Dissection takes some 1,000 cycles an arc, and where separators matter it saves a third of the work.
    let cycles_per_arc = |tree: &Tree| tree.cycles() / (core.neighbours.len() + n + 1) as f64;
    Ok(match ordering {
        Ordering::MinimumDegree => greedy(Score::Degree),
        Ordering::NestedDissection => dissected(4),
        Ordering::Thorough => match cheaper(greedy(Score::Fill), greedy(Score::Degree)) {
            tree if cycles_per_arc(&tree) > 60.0 => cheaper(tree, dissected(4)),
            tree => tree,
        },
        _ => match greedy(Score::Fill) {
            tree if cycles_per_arc(&tree) > 2500.0 && n > 1000 => cheaper(tree, dissected(1)),
            tree => tree,
        },
    })
}

/// A random-looking key. Sets of vertices are compared by the sums of their keys, and a false match
/// could only cost some fill.
#[inline(always)]
fn scramble(vertex: u32) -> u64 {
    let mixed = (u64::from(vertex) + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    mixed.wrapping_mul(mixed.rotate_left(29) | 1)
}

struct Reduced {
    graph: Graph,
    /// The rows that each vertex stands for.
    rows: Graph,
    dense: Vec<u32>,
}

impl Reduced {
    /// None if the graph is best ordered as it is.
    fn new(graph: &Graph) -> Option<Reduced> {
        let dense = dense_rows(graph);
        let mut group_of = vec![0; graph.len()];
        dense.iter().for_each(|&v| group_of[v as usize] = NONE);
        let mut leaders = group_twins(graph, &mut group_of);
        let large = leaders.len() > 40_000;
        if !large && dense.is_empty() && leaders.len() > graph.len() - graph.len() / 16 {
            return None;
        }
        let mut labels = ranks(&leaders, graph.len());
        // A graph that outgrows the cache is renumbered so that neighbours are near each other.
        if large {
            let sweep =
                graph.breadth_first_among(0, labels.iter().map(|&label| label == NONE).collect());
            labels = ranks(&sweep, graph.len());
            for group in group_of.iter_mut().filter(|group| **group != NONE) {
                *group = labels[leaders[*group as usize] as usize];
            }
            leaders = sweep;
        }
        Some(Reduced {
            graph: graph.induced(&leaders, &labels),
            rows: members(&group_of, leaders.len()),
            dense,
        })
    }

    fn weights(&self) -> Vec<u32> {
        self.rows
            .starts
            .windows(2)
            .map(|span| span[1] - span[0])
            .collect()
    }

    fn expand(&self, order: &[u32]) -> Vec<u32> {
        let mut rows = Vec::with_capacity(self.rows.neighbours.len() + self.dense.len());
        order
            .iter()
            .flat_map(|&v| self.rows.around(v))
            .for_each(|&row| rows.push(row));
        rows.extend(&self.dense);
        rows
    }
}

/// Rows that would slow the ordering and hide the structure of the rest, from the sparsest to the densest.
fn dense_rows(graph: &Graph) -> Vec<u32> {
    let n = graph.len();
    let degree = |v: &u32| graph.arcs(*v).len();
    let (mean, root) = (graph.neighbours.len() / n.max(1), n.isqrt());
    let unusual = (10 * root).min((5 * mean + 16).max(root));
    let mut dense: Vec<u32> = (0..n as u32).filter(|v| degree(v) > unusual).collect();
    // A few unusual rows cost little at the end. Many are structure, which the ordering should see.
    if dense.len() > root {
        dense.retain(|v| degree(v) > 10 * root);
    }
    dense.sort_by_key(degree);
    dense
}

/// Gives neighbours that have the same neighbours one group, skipping vertices marked `NONE`.
/// Returns the first vertex of each group.
fn group_twins(graph: &Graph, group_of: &mut [u32]) -> Vec<u32> {
    let n = graph.len() as u32;
    let keys: Vec<u64> = (0..n)
        .map(|v| {
            if group_of[v as usize] == NONE {
                0
            } else {
                scramble(v)
            }
        })
        .collect();
    let sum = |v: u32| {
        graph.around(v).iter().fold(keys[v as usize], |sum, &u| {
            sum.wrapping_add(keys[u as usize])
        })
    };
    let sums: Vec<u64> = (0..n).map(sum).collect();
    let mut leaders = Vec::with_capacity(graph.len());
    for v in 0..n {
        if group_of[v as usize] == NONE {
            continue;
        }
        let is_twin =
            |u: u32| u < v && sums[u as usize] == sums[v as usize] && group_of[u as usize] != NONE;
        group_of[v as usize] = match graph.around(v).iter().find(|&&u| is_twin(u)) {
            Some(&twin) => group_of[twin as usize],
            None => {
                leaders.push(v);
                leaders.len() as u32 - 1
            }
        };
    }
    leaders
}
