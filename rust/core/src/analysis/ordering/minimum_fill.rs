//! Greedy ordering on the quotient graph, with the approximate degrees of Amestoy, Davis and Duff.
//!
//! An eliminated vertex becomes an *element*: the clique of its neighbours, kept as one list. Each vertex
//! still to be eliminated, a *variable*, lists its elements and then its other neighbours. The inner loops
//! filter by arithmetic instead of branches, which would be mispredicted half the time.

use std::hint::select_unpredictable as select;

use super::scramble;
use crate::analysis::NONE;
use crate::analysis::graph::{Graph, members, ranks};

/// What the next pivot minimises.
#[derive(Clone, Copy, PartialEq)]
pub enum Score {
    Degree,
    /// The edges that eliminating it would add, shared out over the rows that it stands for (after Rothberg
    /// and Eisenstat). The sharing is damped, which gives less fill on meshes.
    Fill,
}

/// Orders the first `free` vertices. The others, the halo, count in degrees but are not eliminated.
pub fn order(graph: &Graph, weights: &[u32], free: usize, score: Score) -> Vec<u32> {
    let mut state = Quotient::new(graph, weights, free, score);
    let mut pivots = Vec::with_capacity(free);
    while let Some(pivot) = state.queue.pop() {
        pivots.push(pivot);
        state.eliminate(pivot);
    }
    let mut turn = ranks(&pivots, graph.len());
    for &[follower, leader] in state.merges.iter().rev() {
        turn[follower as usize] = turn[leader as usize];
    }
    members(&turn, pivots.len()).neighbours
}

#[derive(Clone, Copy)]
struct Node {
    start: u32,
    len: u32,
    /// How many entries at the start of a variable's list are elements.
    elements: u32,
    /// The rows that a variable stands for; negated while it is in the pivot's clique, and otherwise 0.
    weight: i32,
    /// A bound on the weight of a variable's neighbours, or the weight of an element.
    degree: u32,
    /// Twice the edges known to join a variable's neighbours, beyond the newest clique.
    joined: f32,
    /// For an element, `stamp` plus its weight outside the pivot's clique, or 0 once it is absorbed.
    mark: u64,
}

impl Node {
    #[inline(always)]
    fn span(&self) -> std::ops::Range<usize> {
        self.start as usize..(self.start + self.len) as usize
    }
}

#[derive(Clone, Copy)]
struct Signature {
    hash: u64,
    variable: u32,
    pivot: u32,
}

struct Quotient {
    nodes: Vec<Node>,
    lists: Vec<u32>,
    /// The end of the part of `lists` that is in use.
    used: usize,
    queue: Queue,
    merges: Vec<[u32; 2]>,
    /// Finds variables with equal lists, by open addressing. A cell of an earlier pivot counts as empty.
    table: Vec<Signature>,
    /// Grows by more than any weight at each pivot, so that old marks need no clearing.
    stamp: u64,
    remaining: u32,
    free: u32,
    score: Score,
}

impl Quotient {
    fn new(graph: &Graph, weights: &[u32], free: usize, score: Score) -> Quotient {
        let (n, used) = (graph.len(), graph.neighbours.len());
        let remaining = weights.iter().sum();
        let mut lists = vec![0; used + used / 2 + 2 * n + 1];
        lists[..used].copy_from_slice(&graph.neighbours);
        let nodes = (0..n as u32).map(|v| Node {
            start: graph.starts[v as usize],
            len: graph.arcs(v).len() as u32,
            elements: 0,
            weight: weights[v as usize] as i32,
            degree: graph.around(v).iter().map(|&u| weights[u as usize]).sum(),
            joined: 0.0,
            mark: 0,
        });
        let mut state = Quotient {
            nodes: nodes.collect(),
            lists,
            used,
            queue: Queue::new(n),
            merges: Vec::with_capacity(n),
            table: Vec::with_capacity(256),
            stamp: 2,
            remaining,
            free: free as u32,
            score,
        };
        (0..free as u32).for_each(|v| state.enqueue(v, 0));
        state
    }

    /// `clique` is the weight of the variable's neighbours in the newest element.
    #[inline(always)]
    fn enqueue(&mut self, v: u32, clique: u32) {
        let node = &self.nodes[v as usize];
        let (d, c) = (node.degree as f32, clique as f32);
        let score = match self.score {
            Score::Degree => d * d,
            Score::Fill => {
                (d * (d - 1.0) - c * (c - 1.0) - node.joined).max(0.0) / (node.weight as f32 + 3.0)
            }
        };
        self.queue.push(v, score);
    }

    fn eliminate(&mut self, pivot: u32) {
        if self.used + self.nodes.len() >= self.lists.len() {
            self.collect_garbage();
        }
        let mut size = self.gather_clique(pivot);
        let clique = self.nodes[pivot as usize].span();
        self.measure_elements(clique.clone());
        if self.table.len() < 8 * clique.len() {
            self.table.resize(
                (8 * clique.len()).next_power_of_two(),
                Signature {
                    hash: 0,
                    variable: 0,
                    pivot: NONE,
                },
            );
        }
        for at in clique.clone() {
            size -= self.update_variable(self.lists[at], pivot);
        }
        self.stamp += 1 << 31;

        let mut end = clique.start;
        for at in clique.clone() {
            let v = self.lists[at];
            let node = &mut self.nodes[v as usize];
            if node.weight != 0 {
                node.weight = -node.weight;
                let others = size - node.weight as u32;
                node.degree = (node.degree + others).min(self.remaining - node.weight as u32);
                self.lists[end] = v;
                end += 1;
                if v < self.free {
                    self.enqueue(v, others);
                }
            }
        }
        let element = &mut self.nodes[pivot as usize];
        (element.len, element.degree, element.mark) = ((end - clique.start) as u32, size, 1);
        self.used = end;
    }

    /// Turns the pivot into an element that absorbs its own, and returns its weight.
    #[inline(always)]
    fn gather_clique(&mut self, pivot: u32) -> u32 {
        let (own, nodes) = (self.nodes[pivot as usize], &mut self.nodes[..]);
        nodes[pivot as usize].weight = 0;
        self.remaining -= own.weight as u32;
        let (old, new) = self.lists.split_at_mut(self.used);
        let (elements, variables) = old[own.span()].split_at(own.elements as usize);
        let (mut len, mut size) = (0, 0);
        let mut include = |nodes: &mut [Node], list: &[u32]| {
            for &v in list {
                let weight = &mut nodes[v as usize].weight;
                new[len] = v;
                len += usize::from(*weight > 0);
                size += (*weight).max(0) as u32;
                *weight = -weight.abs();
            }
        };
        for &e in elements {
            let span = nodes[e as usize].span();
            nodes[e as usize].mark = 0;
            include(nodes, &old[span]);
        }
        include(nodes, variables);
        (nodes[pivot as usize].start, nodes[pivot as usize].len) = (self.used as u32, len as u32);
        size
    }

    /// Finds the weight outside the clique of every element that meets it.
    #[inline(always)]
    fn measure_elements(&mut self, clique: std::ops::Range<usize>) {
        let (nodes, stamp) = (&mut self.nodes[..], self.stamp);
        for &v in &self.lists[clique] {
            self.queue.remove(v);
            let Node {
                start,
                elements,
                weight,
                ..
            } = nodes[v as usize];
            for &e in &self.lists[start as usize..][..elements as usize] {
                let element = &mut nodes[e as usize];
                let fresh = stamp + u64::from(element.degree);
                let mark = select(element.mark < stamp, fresh, element.mark)
                    - u64::from(weight.unsigned_abs());
                element.mark = select(element.mark == 0, 0, mark);
            }
        }
    }

    /// Prunes a variable's list and adds the pivot to it. Returns its weight if it leaves with the pivot.
    #[inline(always)]
    fn update_variable(&mut self, v: u32, pivot: u32) -> u32 {
        let (own, stamp) = (self.nodes[v as usize], self.stamp);
        let (nodes, list) = (&mut self.nodes[..], &mut self.lists[own.span()]);
        let (mut len, mut outside, mut joined) = (0, 0_u64, 0_u64);
        let mut hash = u64::from(v < self.free);
        for at in 0..own.elements as usize {
            let e = list[at];
            let element = &mut nodes[e as usize];
            // An element that lies inside the clique is absorbed by it.
            let beyond = element.mark.saturating_sub(stamp);
            element.mark = select(beyond > 0, element.mark, 0);
            outside += beyond;
            joined = joined.wrapping_add(
                beyond.wrapping_mul((2 * u64::from(element.degree)).wrapping_sub(beyond + 1)),
            );
            hash = hash.wrapping_add(select(beyond > 0, scramble(e), 0));
            list[len] = e;
            len += usize::from(beyond > 0);
        }
        let elements = len;
        for at in own.elements as usize..list.len() {
            let u = list[at];
            let weight = nodes[u as usize].weight;
            outside += weight.max(0) as u64;
            hash = hash.wrapping_add(select(weight > 0, scramble(u), 0));
            list[len] = u;
            len += usize::from(weight > 0);
        }
        let node = &mut nodes[v as usize];
        if len == 0 && v < self.free {
            node.weight = 0;
            self.merges.push([v, pivot]);
            self.remaining -= own.weight.unsigned_abs();
            return own.weight.unsigned_abs();
        }
        // There is room, since the list held either the pivot or an element that the pivot absorbed.
        list[len] = list[elements];
        list[elements] = pivot;
        (node.len, node.elements) = (len as u32 + 1, elements as u32 + 1);
        (node.degree, node.joined) = (outside.min(node.degree.into()) as u32, joined as i64 as f32);

        let mask = self.table.len() - 1;
        let mut cell = (hash >> 32) as usize & mask;
        while self.table[cell].pivot == pivot {
            if self.table[cell].hash == hash {
                let twin = self.table[cell].variable;
                nodes[v as usize].weight = 0;
                nodes[twin as usize].weight += own.weight;
                self.merges.push([v, twin]);
                return 0;
            }
            cell = (cell + 1) & mask;
        }
        self.table[cell] = Signature {
            hash,
            variable: v,
            pivot,
        };
        0
    }

    fn collect_garbage(&mut self) {
        let mut lists = vec![0; self.lists.len()];
        self.used = 0;
        for node in &mut self.nodes {
            let live = if node.weight != 0 || node.mark != 0 {
                &self.lists[node.span()]
            } else {
                &[]
            };
            lists[self.used..][..live.len()].copy_from_slice(live);
            (node.start, node.len) = (self.used as u32, live.len() as u32);
            self.used += live.len();
        }
        self.lists = lists;
    }
}

/// Vertices by score, the latest first among equals. Each bucket is a ring through its own head.
struct Queue {
    /// The next and previous of each vertex, then of each head. A vertex that is in no ring links to itself.
    links: Vec<[u32; 2]>,
    heads: usize,
    /// A bit for each bucket that may hold something.
    occupied: [u64; Queue::BUCKETS / 64],
}

impl Queue {
    /// Sixteen for each doubling of the score.
    const BUCKETS: usize = 640;

    fn new(n: usize) -> Queue {
        let links = (0..(n + Queue::BUCKETS) as u32).map(|v| [v, v]).collect();
        Queue {
            links,
            heads: n,
            occupied: [0; Queue::BUCKETS / 64],
        }
    }

    #[inline(always)]
    fn push(&mut self, v: u32, score: f32) {
        let bucket = ((((score + 1.0).to_bits() - 1.0_f32.to_bits()) >> 19) as usize)
            .min(Queue::BUCKETS - 1);
        self.occupied[bucket / 64] |= 1 << (bucket % 64);
        let head = self.heads + bucket;
        let next = std::mem::replace(&mut self.links[head][0], v);
        self.links[v as usize] = [next, head as u32];
        self.links[next as usize][1] = v;
    }

    /// Unless it is pushed again, the vertex must not be removed twice.
    #[inline(always)]
    fn remove(&mut self, v: u32) {
        let [next, previous] = self.links[v as usize];
        self.links[previous as usize][0] = next;
        self.links[next as usize][1] = previous;
    }

    fn pop(&mut self) -> Option<u32> {
        for word in 0..self.occupied.len() {
            while self.occupied[word] != 0 {
                let head = self.heads + 64 * word + self.occupied[word].trailing_zeros() as usize;
                let v = self.links[head][0];
                if v as usize != head {
                    self.remove(v);
                    return Some(v);
                }
                self.occupied[word] &= self.occupied[word] - 1;
            }
        }
        None
    }
}
