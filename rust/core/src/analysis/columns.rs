//! The structure of a factor whose columns are so short (paths, trees, stars) that tiles would be
//! mostly padding. It is held entry by entry instead.

use std::ops::Range;

use super::NONE;
use super::graph::Graph;
use super::tree::Tree;

/// L in compressed columns, each with its diagonal entry first.
pub struct Columns {
    pub starts: Vec<u32>,
    pub rows: Vec<u32>,
    /// The position of each entry's value in the matrix, or `NONE` for fill.
    pub sources: Vec<u32>,
    /// For each pair of entries a ≤ b below the diagonal of each column, the entry (row of b, row of a).
    pub targets: Vec<u32>,
    /// The columns in each one's subtree.
    pub descendants: Vec<u32>,
}

impl Columns {
    /// The pairs of entries that a factorisation multiplies.
    fn pairs(tree: &Tree) -> usize {
        tree.counts.iter().fold(0, |sum, &count| {
            sum.saturating_add(count as usize * (count as usize - 1) / 2)
        })
    }

    pub fn suit(tree: &Tree) -> bool {
        Columns::pairs(tree) <= 8 * tree.order.len() && tree.entries() < NONE as usize
    }

    /// `slots` gives the column of each vertex.
    pub fn new(
        tree: &Tree,
        slots: &[u32],
        graph: &Graph,
        sources: &[u32],
        diagonal: &[u32],
    ) -> Columns {
        let (n, entries) = (slots.len(), tree.entries());
        let mut starts = Vec::with_capacity(n + 1);
        starts.push(0);
        tree.counts
            .iter()
            .for_each(|count| starts.push(starts[starts.len() - 1] + count));
        let mut columns = Columns {
            rows: vec![0; entries],
            sources: vec![NONE; entries],
            targets: Vec::with_capacity(Columns::pairs(tree)),
            descendants: vec![1; n],
            starts,
        };
        // Row i of L is the paths up the tree from the entries of row i of the matrix.
        let mut last = columns.starts.clone();
        for (i, &vertex) in tree.order.iter().enumerate() {
            columns.rows[last[i] as usize] = i as u32;
            columns.sources[last[i] as usize] = diagonal[vertex as usize];
            for (&neighbour, &source) in graph
                .around(vertex)
                .iter()
                .zip(&sources[graph.arcs(vertex)])
            {
                let first = slots[neighbour as usize] as usize;
                if first > i {
                    continue;
                }
                let mut j = first;
                while columns.rows[last[j] as usize] != i as u32 {
                    last[j] += 1;
                    columns.rows[last[j] as usize] = i as u32;
                    j = tree.parent[j] as usize;
                }
                columns.sources[last[first] as usize] = source;
            }
            if tree.parent[i] != NONE {
                columns.descendants[tree.parent[i] as usize] += columns.descendants[i];
            }
        }
        for j in 0..n {
            let below = &columns.rows[columns.below(j)];
            for (a, &column) in below.iter().enumerate() {
                let start = columns.starts[column as usize];
                let rows =
                    &columns.rows[start as usize..columns.starts[column as usize + 1] as usize];
                columns.targets.push(start);
                columns.targets.extend(
                    below[a + 1..]
                        .iter()
                        .map(|row| start + rows.partition_point(|r| r < row) as u32),
                );
            }
        }
        columns
    }

    pub fn len(&self) -> usize {
        self.descendants.len()
    }

    /// The entries below the diagonal of a column. The diagonal is the one before them.
    #[inline(always)]
    pub fn below(&self, j: usize) -> Range<usize> {
        self.starts[j] as usize + 1..self.starts[j + 1] as usize
    }
}
