//! Everything that depends on the pattern alone: the ordering, the supernodes, and the index maps that
//! let a refactorisation do nothing but arithmetic.
//!
//! Rows are renamed to *slots*: their places in the order of elimination, with each supernode padded
//! to whole quads. One more quad at the end takes the padding of row lists.

pub(crate) mod border;
pub(crate) mod columns;
mod entries;
mod graph;
mod ordering;
mod pattern;
pub(crate) mod schedule;
mod supernodes;
pub(crate) mod symmetry;
mod tree;

use std::ops::Range;

pub use ordering::Ordering;
pub use pattern::{Index, Pattern, check_indices};
pub use symmetry::Part;

use crate::error::{Error, Result};
use crate::kernels::{Shape, triangle};
use crate::memory::{check_available, make_room_for};
use border::Border;
use columns::Columns;
use entries::Entries;
use graph::Graph;
use supernodes::Supernodes;
use symmetry::Layout;

pub(crate) const NONE: u32 = u32::MAX;

/// A supernode: columns of L that are eliminated together in one dense front.
#[derive(Clone, Default)]
pub(crate) struct Node {
    /// The quad of its first slot.
    pub first: u32,
    /// Its columns, without padding.
    pub width: u32,
    /// The bands of rows below its columns.
    pub below: u32,
    /// The columns in its subtree, which bound the rounding error of its pivots.
    pub descendants: u32,
    pub last_child: u32,
    pub previous_sibling: u32,
    /// Its part of `Analysis::entries`.
    pub entries: Range<u32>,
    /// Where it starts in `Analysis::rows` and `Analysis::places`.
    pub rows_at: usize,
    /// Where its panel starts among the tiles of L.
    pub tiles_at: usize,
}

impl Node {
    #[inline(always)]
    pub fn shape(&self) -> Shape {
        Shape {
            pivots: self.width.div_ceil(4) as usize,
            below: self.below as usize,
        }
    }

    #[inline(always)]
    pub fn bands(&self) -> Range<usize> {
        self.rows_at..self.rows_at + self.below as usize
    }

    #[inline(always)]
    pub fn update_tiles(&self) -> usize {
        triangle(self.below as usize)
    }
}

#[derive(Default)]
pub(crate) struct Analysis {
    /// The structure of a very sparse factor, which then has no supernodes and no padding.
    pub columns: Option<Columns>,
    /// In postorder.
    pub nodes: Vec<Node>,
    /// The slot of each of the caller's rows.
    pub slots: Vec<u32>,
    /// The length of a vector of slots, in quads.
    pub quads: usize,
    /// The slots of each node's rows below its columns, in increasing order.
    pub rows: Vec<[u32; 4]>,
    /// The places of the same rows in the parent's front.
    pub places: Vec<[u32; 4]>,
    pub entries: Entries,
    pub border: Border,
    /// The size of L.
    pub tiles: usize,
    /// The most bands of pivots in one node.
    pub widest: usize,
    /// The predicted time of a factorisation.
    pub cycles: f64,
    /// How the values are stored, unless the matrix is dense.
    pub layout: Option<Layout>,
    /// The rows that may be the last of a connected component.
    pub last_rows: Vec<u32>,
    /// An ordering from which this analysis can be rebuilt.
    pub order: Vec<u32>,
}

impl Analysis {
    /// One supernode, in the caller's order.
    pub fn dense(n: usize) -> Result<Analysis> {
        check_available(n.saturating_mul(n).saturating_mul(4))?;
        let width = u32::try_from(n).map_err(|_| Error::TooLarge)?;
        let mut analysis = Analysis {
            slots: (0..width).collect(),
            last_rows: (0..width).collect(),
            quads: n.div_ceil(4) + 1,
            ..Analysis::default()
        };
        if n > 0 {
            analysis.push(Node {
                width,
                descendants: width,
                last_child: NONE,
                ..Node::default()
            });
        }
        Ok(analysis)
    }

    /// The last 2 × `constraints` rows are a [`Border`].
    pub fn sparse(
        pattern: Pattern,
        part: Part,
        ordering: &Ordering,
        constraints: usize,
    ) -> Result<Analysis> {
        let (layout, graph, sources) = Layout::new(pattern, part)?;
        let n = graph.len().saturating_sub(constraints.saturating_mul(2));
        let tree = if constraints == 0 {
            ordering::choose(&graph, ordering)?
        } else if constraints <= n {
            let inner = Vec::from_iter(0..n as u32);
            let labels = graph::ranks(&inner, graph.len());
            ordering::choose(&graph.induced(&inner, &labels), ordering)?
        } else {
            return Err(Error::Corrupt(
                "there are more constraints than rows".into(),
            ));
        };
        check_available(tree.entries().saturating_mul(size_of::<f64>()))?;
        // A root with no child stands alone, and its pivot is its diagonal entry.
        let roots = (1..n).filter(|&j| tree.parent[j] == NONE && tree.parent[j - 1] != NONE);
        let mut analysis = Analysis {
            last_rows: roots.map(|j| tree.order[j]).collect(),
            ..Analysis::default()
        };
        if constraints == 0 && Columns::suit(&tree) {
            analysis.slots = graph::ranks(&tree.order, graph.len());
            (analysis.quads, analysis.tiles) =
                (graph.len().div_ceil(4), tree.entries().div_ceil(16));
            analysis.columns = Some(Columns::new(
                &tree,
                &analysis.slots,
                &graph,
                &sources,
                &layout.diagonal,
            ));
        } else {
            let mut supernodes = supernodes::amalgamate(&tree);
            if constraints > 0 {
                supernodes = border::attach(&supernodes, &graph, constraints);
            }
            analysis.number_slots(&supernodes.columns);
            analysis.build_fronts(&supernodes, &graph, &sources, &layout.diagonal);
            if constraints > 0 {
                analysis.border = Border::new(&analysis, constraints);
            }
        }
        drop((graph, sources, tree.parent, tree.counts));
        make_room_for(analysis.tiles);
        Ok(Analysis {
            layout: Some(layout),
            order: tree.order,
            ..analysis
        })
    }

    fn push(&mut self, node: Node) {
        let shape = node.shape();
        self.nodes.push(Node {
            tiles_at: self.tiles,
            ..node
        });
        self.tiles = self.tiles.saturating_add(shape.panel());
        self.widest = self.widest.max(shape.pivots);
        self.cycles += shape.cycles();
    }

    fn number_slots(&mut self, columns: &Graph) {
        self.slots = vec![0; columns.neighbours.len()];
        for s in 0..columns.len() as u32 {
            for (slot, &vertex) in (4 * self.quads as u32..).zip(columns.around(s)) {
                self.slots[vertex as usize] = slot;
            }
            self.quads += columns.around(s).len().div_ceil(4);
        }
        self.quads += 1;
    }

    /// A front's rows are those of its own entries and of its children's updates.
    fn build_fronts(
        &mut self,
        supernodes: &Supernodes,
        graph: &Graph,
        sources: &[u32],
        diagonal: &[u32],
    ) {
        let count = supernodes.parent.len();
        let spare = 4 * (self.quads as u32 - 1);
        self.nodes.reserve_exact(count);
        self.rows.reserve(4 * count);
        self.places.reserve(4 * count);
        self.entries = Entries::with_capacity(sources.len() / 2 + diagonal.len());
        let mut last_child = vec![NONE; count];
        let mut seen_by = vec![NONE; 4 * self.quads];
        let mut place = vec![0; 4 * self.quads];
        let mut rows: Vec<u32> = Vec::with_capacity(64);
        // The source and slot of each of one node's entries, and whether it is on the diagonal.
        let mut entries: Vec<(u32, u32, bool)> = Vec::with_capacity(64);
        for s in 0..count as u32 {
            let columns = supernodes.columns.around(s);
            let (first, width) = (self.slots[columns[0] as usize], columns.len() as u32);
            let mut descendants = width;
            let start = self.entries.len();
            rows.clear();
            entries.clear();
            let mut include = |slot: u32| {
                if slot >= first + width
                    && slot != spare
                    && std::mem::replace(&mut seen_by[slot as usize], s) != s
                {
                    rows.push(slot);
                }
            };
            for (column, &vertex) in (0..).zip(columns) {
                place[(first + column) as usize] = column;
                entries.push((diagonal[vertex as usize], first + column, true));
                for (&neighbour, &source) in graph
                    .around(vertex)
                    .iter()
                    .zip(&sources[graph.arcs(vertex)])
                {
                    let row = self.slots[neighbour as usize];
                    if row > first + column {
                        entries.push((source, row, false));
                        include(row);
                    }
                }
            }
            for (_, child) in siblings(&self.nodes, last_child[s as usize]) {
                self.rows[child.bands()]
                    .as_flattened()
                    .iter()
                    .for_each(|&row| include(row));
                descendants += child.descendants;
            }
            rows.sort_unstable();

            (width.next_multiple_of(4)..)
                .zip(&rows)
                .for_each(|(at, &row)| place[row as usize] = at);
            let placed = entries
                .iter()
                .map(|&(source, slot, diagonal)| (source, place[slot as usize], diagonal));
            self.entries
                .push_front(width.next_multiple_of(4) as usize + rows.len(), placed);
            for (_, child) in siblings(&self.nodes, last_child[s as usize]) {
                let targets = self.places[child.bands()].as_flattened_mut();
                let mut latest = 0;
                for (target, &row) in targets
                    .iter_mut()
                    .zip(self.rows[child.bands()].as_flattened())
                {
                    latest = if row == spare {
                        latest
                    } else {
                        place[row as usize]
                    };
                    *target = latest;
                }
            }

            rows.resize(rows.len().next_multiple_of(4), spare);
            let own_last_child = last_child[s as usize];
            let above = last_child.get_mut(supernodes.parent[s as usize] as usize);
            self.push(Node {
                first: first / 4,
                width,
                below: rows.len() as u32 / 4,
                descendants,
                last_child: own_last_child,
                previous_sibling: above.map_or(NONE, |last| std::mem::replace(last, s)),
                entries: start..self.entries.len(),
                rows_at: self.rows.len(),
                tiles_at: 0,
            });
            self.rows.extend_from_slice(rows.as_chunks().0);
            self.places.resize(self.rows.len(), [0; 4]);
        }
    }

    /// A node's children with their numbers, the last first.
    #[inline(always)]
    pub fn children(&self, node: &Node) -> impl Iterator<Item = (usize, &Node)> {
        siblings(&self.nodes, node.last_child)
    }

    /// The caller's row in each slot, or `NONE` for padding.
    pub fn rows_by_slot(&self) -> Vec<u32> {
        graph::ranks(&self.slots, 4 * self.quads)
    }
}

#[inline(always)]
fn siblings(nodes: &[Node], mut next: u32) -> impl Iterator<Item = (usize, &Node)> {
    std::iter::from_fn(move || {
        let node = nodes.get(next as usize)?;
        Some((
            std::mem::replace(&mut next, node.previous_sibling) as usize,
            node,
        ))
    })
}
