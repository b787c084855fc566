//! Chooses the order of elimination.
//!
//! Dense rows are set aside to go last, and rows with one pattern (the outcomes of one site) are ordered
//! as a single vertex. Each method then orders the graph that is left, and the cheapest factor wins.

use feral_amd::CscPattern;

use super::NONE;
use super::graph::{Graph, members, ranks};
use super::tree::Tree;
use crate::error::{Error, Result};

/// How to order the rows. The choice depends on the pattern alone, never on timing or threads.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Ordering {
    /// For one factorisation: nested dissection is tried only where it should repay its own time.
    #[default]
    Quick,
    /// For many: every method is tried.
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
    let tree_of = |order: Vec<u32>| Tree::new(graph, &reduced.expand(&order));
    let starts: Vec<i32> = reduced.graph.starts.iter().map(|&v| v as i32).collect();
    let rows: Vec<i32> = reduced.graph.neighbours.iter().map(|&v| v as i32).collect();
    let pattern = CscPattern {
        n: reduced.graph.len(),
        col_ptr: &starts,
        row_idx: &rows,
    };
    let cast = |v: Vec<i32>| v.into_iter().map(|v| v as u32).collect::<Vec<_>>();
    let mut best = tree_of(cast(feral_amd::amd_order(&pattern).unwrap()));
    if *ordering == Ordering::Thorough {
        for tree in [
            tree_of(cast(feral_amf::amf_order(&pattern).unwrap())),
            tree_of(cast(feral_metis::metis_order(&pattern).unwrap())),
        ] {
            if tree.cycles() < best.cycles() {
                best = tree
            }
        }
    }
    Ok(best)
}

struct Reduced {
    graph: Graph,
    /// The rows that each vertex stands for.
    rows: Graph,
    dense: Vec<u32>,
}

impl Reduced {
    fn new(graph: &Graph) -> Reduced {
        let dense = dense_rows(graph);
        let mut group_of = vec![0; graph.len()];
        dense.iter().for_each(|&v| group_of[v as usize] = NONE);
        let leaders = group_twins(graph, &mut group_of);
        let reduced = graph.induced(&leaders, &ranks(&leaders, graph.len()));
        Reduced {
            graph: reduced,
            rows: members(&group_of, leaders.len()),
            dense,
        }
    }

    fn expand(&self, order: &[u32]) -> Vec<u32> {
        order
            .iter()
            .flat_map(|&v| self.rows.around(v))
            .chain(&self.dense)
            .copied()
            .collect()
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
    // Twins have equal sums of random keys. A false match, at odds of 2⁻⁶⁴, would only cost some fill.
    let key = |v: u32| {
        let mixed = (u64::from(v) + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (mixed ^ (mixed >> 32)).wrapping_mul(0xd6e8_feb8_6659_fd93)
    };
    let keys: Vec<u64> = (0..n)
        .map(|v| {
            if group_of[v as usize] == NONE {
                0
            } else {
                key(v)
            }
        })
        .collect();
    let sum = |v: u32| {
        graph.around(v).iter().fold(keys[v as usize], |sum, &u| {
            sum.wrapping_add(keys[u as usize])
        })
    };
    let sums: Vec<u64> = (0..n).map(sum).collect();
    let mut leaders = Vec::new();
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
