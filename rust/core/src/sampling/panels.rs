//! Products of a dense matrix that never changes with a few columns at a time.
//!
//! BLAS rearranges the matrix for each product, which then costs more than the arithmetic. Here that is done
//! once.

use std::array::from_fn;

use pulp::{Simd, WithSimd};

use crate::lanes::{LANES, Lanes, across_lanes, dispatch, plus};

const HEIGHT: usize = 2 * LANES;

#[repr(align(64))]
struct Column([Lanes; 2]);

/// Panels of `HEIGHT` rows, each stored by columns. Zeros fill out the last.
pub struct PanelMatrix {
    shape: [usize; 2],
    columns: Vec<Column>,
}

impl PanelMatrix {
    pub fn new([height, width]: [usize; 2], entry: impl Fn(usize, usize) -> f64) -> Self {
        let half = |top, j| {
            from_fn(|l| {
                if top + l < height {
                    entry(top + l, j)
                } else {
                    0.0
                }
            })
        };
        let columns = (0..height)
            .step_by(HEIGHT)
            .flat_map(|top| (0..width).map(move |j| Column([half(top, j), half(top + LANES, j)])));
        Self {
            shape: [height, width],
            columns: columns.collect(),
        }
    }

    pub fn shape(&self) -> [usize; 2] {
        self.shape
    }

    /// A X, where X and the result are row-major with `count` columns.
    ///
    /// # Panics
    /// If A has a column for which X has no row.
    pub fn times(&self, x: &[f64], count: usize) -> Vec<f64> {
        assert!(x.len() >= self.shape[1] * count);
        let mut out = vec![0.0; self.shape[0] * count];
        if !(out.is_empty() || self.columns.is_empty()) {
            dispatch(Product {
                matrix: self,
                x,
                count,
                out: &mut out,
            });
        }
        out
    }
}

struct Product<'a> {
    matrix: &'a PanelMatrix,
    x: &'a [f64],
    count: usize,
    out: &'a mut [f64],
}

impl Product<'_> {
    /// `J` columns of the result from `first` on, in one panel's rows.
    #[inline(always)]
    fn block<S: Simd, const J: usize>(&mut self, panel: &[Column], top: usize, first: usize) {
        let mut sums = [[[0.0; LANES]; J]; 2];
        for (column, row) in panel.iter().zip(self.x.chunks_exact(self.count)) {
            let row = &row[first..][..J];
            for (half, sums) in column.0.iter().zip(&mut sums) {
                *sums = from_fn(|j| plus::<S>(*half, [row[j]; LANES], sums[j]));
            }
            across_lanes();
        }
        let rows = self.out.chunks_exact_mut(self.count).skip(top);
        for (i, row) in rows.take(HEIGHT).enumerate() {
            row[first..][..J].copy_from_slice(&sums[i / LANES].map(|sum| sum[i % LANES]));
        }
    }
}

impl WithSimd for Product<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, _: S) {
        let panels = self.matrix.columns.chunks_exact(self.matrix.shape[1]);
        for (top, panel) in (0..).step_by(HEIGHT).zip(panels) {
            // The sums for three columns fill the registers of AVX2.
            for first in (0..self.count).step_by(3) {
                match self.count - first {
                    1 => self.block::<S, 1>(panel, top, first),
                    2 => self.block::<S, 2>(panel, top, first),
                    _ => self.block::<S, 3>(panel, top, first),
                }
            }
        }
    }
}
