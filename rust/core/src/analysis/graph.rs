//! The undirected graph of a symmetric matrix.

use std::ops::Range;

use super::NONE;

pub struct Graph {
    pub starts: Vec<u32>,
    pub neighbours: Vec<u32>,
}

impl Graph {
    pub fn with_capacity(vertices: usize, arcs: usize) -> Graph {
        let mut starts = Vec::with_capacity(vertices + 1);
        starts.push(0);
        Graph {
            starts,
            neighbours: Vec::with_capacity(arcs),
        }
    }

    /// Adds a vertex, whose neighbours are those pushed since the last one.
    pub fn end_vertex(&mut self) {
        self.starts.push(self.neighbours.len() as u32);
    }

    /// From `[one end, other end, label]`. Also gives the label of each arc.
    pub fn from_edges(n: usize, edges: &[[u32; 3]]) -> (Graph, Vec<u32>) {
        let mut starts = vec![0; n + 1];
        for &[a, b, _] in edges {
            starts[a as usize + 1] += 1;
            starts[b as usize + 1] += 1;
        }
        (0..n).for_each(|v| starts[v + 1] += starts[v]);
        let mut next = starts.clone();
        let (mut neighbours, mut labels) = (vec![0; 2 * edges.len()], vec![0; 2 * edges.len()]);
        for &[a, b, label] in edges {
            for (from, to) in [(a, b), (b, a)] {
                let arc = &mut next[from as usize];
                (neighbours[*arc as usize], labels[*arc as usize]) = (to, label);
                *arc += 1;
            }
        }
        (Graph { starts, neighbours }, labels)
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline]
    pub fn arcs(&self, vertex: u32) -> Range<usize> {
        self.starts[vertex as usize] as usize..self.starts[vertex as usize + 1] as usize
    }

    #[inline]
    pub fn around(&self, vertex: u32) -> &[u32] {
        &self.neighbours[self.arcs(vertex)]
    }

    /// Every vertex, outwards from `root` and then through the other components.
    pub fn breadth_first(&self, root: u32) -> Vec<u32> {
        self.breadth_first_among(root, vec![false; self.len()])
    }

    /// The same, without the vertices that are already `seen`.
    pub fn breadth_first_among(&self, root: u32, mut seen: Vec<bool>) -> Vec<u32> {
        let n = self.len();
        let mut order = vec![0; n + 1];
        let (mut done, mut end) = (0, 0);
        for start in (root..n as u32).chain(0..root) {
            let mut found = &[start][..];
            loop {
                for &v in found {
                    order[end] = v;
                    end += usize::from(!std::mem::replace(&mut seen[v as usize], true));
                }
                if done == end {
                    break;
                }
                found = self.around(order[done]);
                done += 1;
            }
        }
        order.truncate(end);
        order
    }

    /// The subgraph on `vertices`, renumbered in that order. `labels` gives each one's new number, and
    /// `NONE` for every other vertex.
    pub fn induced(&self, vertices: &[u32], labels: &[u32]) -> Graph {
        let arcs = vertices.iter().map(|&v| self.arcs(v).len()).sum();
        let mut graph = Graph::with_capacity(vertices.len(), arcs);
        for &vertex in vertices {
            let renamed = self.around(vertex).iter().map(|&u| labels[u as usize]);
            graph.neighbours.extend(renamed.filter(|&u| u != NONE));
            graph.end_vertex();
        }
        graph
    }
}

/// The place in `order` of each number below `n`, or `NONE`.
pub fn ranks(order: &[u32], n: usize) -> Vec<u32> {
    let mut ranks = vec![NONE; n];
    for (rank, &item) in order.iter().enumerate() {
        ranks[item as usize] = rank as u32;
    }
    ranks
}

/// Items sorted by group, in their own order within each, as the neighbours of each group.
pub fn members(group_of: &[u32], groups: usize) -> Graph {
    let mut starts = vec![0; groups + 1];
    let grouped = || {
        group_of
            .iter()
            .enumerate()
            .filter(|&(_, &group)| group != NONE)
    };
    grouped().for_each(|(_, &group)| starts[group as usize + 1] += 1);
    (0..groups).for_each(|g| starts[g + 1] += starts[g]);
    let mut next = starts.clone();
    let mut neighbours = vec![0; starts[groups] as usize];
    for (item, &group) in grouped() {
        neighbours[next[group as usize] as usize] = item as u32;
        next[group as usize] += 1;
    }
    Graph { starts, neighbours }
}
