//! The elimination tree of an ordering and the length of each column of L, without forming L.

use super::NONE;
use super::graph::{Graph, ranks};

/// Columns are numbered in a postorder: every subtree is a run that ends at its root.
pub struct Tree {
    /// The vertex of each column.
    pub order: Vec<u32>,
    pub parent: Vec<u32>,
    /// The entries of each column of L, the diagonal included.
    pub counts: Vec<u32>,
}

impl Tree {
    pub fn new(graph: &Graph, order: &[u32]) -> Tree {
        let n = order.len();
        let parent = parents(graph, order);
        let post = postorder(&parent);
        let renamed = ranks(&post, n);
        let rename = |column: u32| renamed.get(column as usize).copied().unwrap_or(NONE);
        let parent: Vec<u32> = post.iter().map(|&j| rename(parent[j as usize])).collect();
        let order: Vec<u32> = post.iter().map(|&j| order[j as usize]).collect();
        Tree {
            counts: column_counts(graph, &order, &parent),
            order,
            parent,
        }
    }

    pub fn entries(&self) -> usize {
        self.counts.iter().map(|&count| count as usize).sum()
    }

    /// Roughly the processor cycles of a factorisation: the arithmetic, and the traffic that grows with L.
    pub fn cycles(&self) -> f64 {
        self.counts
            .iter()
            .map(|&count| f64::from(count) * (0.075 * f64::from(count) + 12.0))
            .sum()
    }
}

/// Liu's algorithm: column j adopts the root of each tree that row j touches.
fn parents(graph: &Graph, order: &[u32]) -> Vec<u32> {
    let n = order.len();
    let rank = ranks(order, n);
    let (mut parent, mut shortcut) = (vec![NONE; n], vec![NONE; n]);
    for (j, &vertex) in (0..).zip(order) {
        for &neighbour in graph.around(vertex) {
            let mut i = rank[neighbour as usize];
            while i < j {
                let above = std::mem::replace(&mut shortcut[i as usize], j);
                if above == NONE {
                    parent[i as usize] = j;
                }
                i = above;
            }
        }
    }
    parent
}

/// The nodes of a forest in postorder. Every parent must have a higher number than its children.
pub fn postorder(parent: &[u32]) -> Vec<u32> {
    let n = parent.len();
    let above = |node: usize| (parent[node] as usize).min(n);
    let mut sizes = vec![1; n + 1];
    (0..n).for_each(|node| sizes[above(node)] += sizes[node]);
    // From the top down, each subtree takes the last free places of its parent's run.
    let mut free_end = vec![n as u32; n + 1];
    let mut order = vec![0; n];
    for node in (0..n).rev() {
        let place = free_end[above(node)] - 1;
        free_end[above(node)] -= sizes[node];
        free_end[node] = place;
        order[place as usize] = node as u32;
    }
    order
}

/// The method of Gilbert, Ng and Peyton. Row i of L is a union of paths up the tree, one from each entry
/// of row i of the matrix. Marking +1 where each path starts, −1 where it joins the previous one and −1
/// above i makes the sum over any subtree 1 exactly if its root is in the row.
fn column_counts(graph: &Graph, order: &[u32], parent: &[u32]) -> Vec<u32> {
    let n = order.len();
    let rank = ranks(order, n);
    let mut marks = vec![0_i32; n];
    let mut previous = vec![NONE; n];
    let mut first: Vec<u32> = (0..n as u32).collect();
    let mut ancestor = first.clone();
    for (j, &vertex) in order.iter().enumerate() {
        marks[j] += i32::from(first[j] == j as u32);
        for &neighbour in graph.around(vertex) {
            let i = rank[neighbour as usize] as usize;
            if i < j {
                continue;
            }
            let mut join = std::mem::replace(&mut previous[i], j as u32);
            if join == NONE {
                marks[j] += 1;
            } else if join < first[j] {
                while ancestor[join as usize] != join {
                    ancestor[join as usize] = ancestor[ancestor[join as usize] as usize];
                    join = ancestor[join as usize];
                }
                marks[j] += 1;
                marks[join as usize] -= 1;
            }
        }
        if parent[j] != NONE {
            let above = parent[j] as usize;
            marks[above] += marks[j] - 1;
            first[above] = first[above].min(first[j]);
            ancestor[j] = parent[j];
        }
    }
    marks.into_iter().map(|count| count as u32).collect()
}
