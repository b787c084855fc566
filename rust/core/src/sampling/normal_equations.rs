//! G = ZᵀWZ for sparse Z and symmetric W whose patterns stay while their values change.
//!
//! A row of G is summed in a dense vector (Gustavson 1978), so nothing is stored for each pair of entries.

/// The pattern of a matrix by rows, each with its columns in order.
pub struct Rows {
    starts: Vec<usize>,
    columns: Vec<u32>,
}

impl Rows {
    /// None unless the pattern is valid, has its columns below `width`, and can be indexed in 32 bits.
    pub fn new(starts: Vec<usize>, columns: Vec<usize>, width: usize) -> Option<Self> {
        let whole = starts.first() == Some(&0)
            && starts.last() == Some(&columns.len())
            && starts.is_sorted();
        let ordered = || {
            starts
                .windows(2)
                .all(|ends| columns[ends[0]..ends[1]].is_sorted())
        };
        let small = u32::try_from(starts.len().max(columns.len()).max(width)).is_ok();
        (small && whole && ordered() && columns.iter().all(|&j| j < width)).then(|| Self {
            starts,
            columns: columns.iter().map(|&j| j as u32).collect(),
        })
    }

    fn count(&self) -> usize {
        self.starts.len() - 1
    }

    /// The positions and columns of a row's entries.
    #[inline(always)]
    fn row(&self, i: usize) -> impl Iterator<Item = (usize, usize)> {
        let span = self.starts[i]..self.starts[i + 1];
        span.clone()
            .zip(self.columns[span].iter().map(|&j| j as usize))
    }
}

pub struct NormalEquations {
    design: Rows,
    weights: Rows,
    /// G's lower triangle, which must hold every product.
    gram: Rows,
    /// For each column of Z, the positions and rows of its entries.
    by_column: Vec<Vec<[u32; 2]>>,
}

impl NormalEquations {
    /// Z has a row for each of W's and a column for each of G's.
    pub fn new(design: Rows, weights: Rows, gram: Rows) -> Self {
        let mut counts = vec![0; gram.count()];
        design.columns.iter().for_each(|&j| counts[j as usize] += 1);
        let mut by_column = Vec::from_iter(counts.into_iter().map(Vec::with_capacity));
        for i in 0..design.count() {
            design
                .row(i)
                .for_each(|(entry, j)| by_column[j].push([entry as u32, i as u32]));
        }
        Self {
            design,
            weights,
            gram,
            by_column,
        }
    }

    /// The numbers of entries in Z, W and G.
    pub fn sizes(&self) -> [usize; 3] {
        [&self.design, &self.weights, &self.gram].map(|rows| rows.columns.len())
    }

    /// Visits the terms z[first] w[link] z[second] of G's entries (j, k), for k up to j.
    #[inline(always)]
    fn each_term(&self, j: usize, mut visit: impl FnMut(usize, usize, usize, usize)) {
        for entry in &self.by_column[j] {
            let [first, i] = entry.map(|index| index as usize);
            for (link, other) in self.weights.row(i) {
                let earlier = self.design.row(other).take_while(|&(_, k)| k <= j);
                earlier.for_each(|(second, k)| visit(first, link, second, k));
            }
        }
    }

    pub fn gram(&self, z: &[f64], w: &[f64]) -> Vec<f64> {
        let (mut sums, mut values) = (
            vec![0.0; self.gram.count()],
            Vec::with_capacity(self.sizes()[2]),
        );
        for j in 0..sums.len() {
            self.each_term(j, |first, link, second, k| {
                sums[k] += z[first] * w[link] * z[second]
            });
            values.extend(self.gram.row(j).map(|(_, k)| std::mem::take(&mut sums[k])));
        }
        values
    }

    /// Visits the terms z[first] w[link] z[second] m of ⟨M, G⟩ / 2, for a symmetric M that is given as G is.
    #[inline(always)]
    fn each_moment(&self, moments: &[f64], mut visit: impl FnMut(usize, usize, usize, f64)) {
        let mut row = vec![0.0; self.gram.count()];
        for j in 0..row.len() {
            self.gram
                .row(j)
                .for_each(|(entry, k)| row[k] = moments[entry]);
            row[j] /= 2.0;
            self.each_term(j, |first, link, second, k| {
                visit(first, link, second, row[k])
            });
            self.gram.row(j).for_each(|(_, k)| row[k] = 0.0);
            row[j] = 0.0;
        }
    }

    /// W Z M at Z's entries.
    pub fn times(&self, z: &[f64], w: &[f64], moments: &[f64]) -> Vec<f64> {
        let mut product = vec![0.0; z.len()];
        self.each_moment(moments, |first, link, second, m| {
            product[first] += w[link] * m * z[second];
            product[second] += w[link] * m * z[first];
        });
        product
    }

    /// The gradient of ⟨M, G⟩ / 2 in W's entries. An entry and its mirror image may share theirs unevenly.
    pub fn in_weights(&self, z: &[f64], moments: &[f64]) -> Vec<f64> {
        let mut slopes = vec![0.0; self.sizes()[1]];
        self.each_moment(moments, |first, link, second, m| {
            slopes[link] += z[first] * m * z[second]
        });
        slopes
    }
}
