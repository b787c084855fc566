//! Filling arrays with correlations, a cache-sized stretch at a time.

use pulp::{Arch, Simd, WithSimd};
use rayon::prelude::*;

use super::Correlation;
use crate::threads::Team;

const CYCLES_PER_ENTRY: f64 = 8.0;
/// The entries that stay in the first-level cache between the passes over them.
const STRETCH: usize = 1024;
/// The rows that a thread takes at once.
const BAND: usize = 16;

impl Correlation {
    /// Replaces each distance, which must not be negative, by its correlation.
    pub fn apply(&self, distances: &mut [f64]) {
        in_bands(team(distances.len()), distances, STRETCH, |_, values| {
            Arch::new().dispatch(Values(self, values));
        });
    }

    /// Fills the row-major matrix between two sets of points, each row-major with `dimensions` columns.
    ///
    /// # Panics
    /// If the sizes disagree, or there are not 1 to 3 dimensions.
    pub fn between(&self, rows: &[f64], columns: &[f64], dimensions: usize, out: &mut [f64]) {
        let axes = by_axis(columns, dimensions);
        let width = axes[0].len();
        assert_eq!(out.len(), rows.len() / dimensions * width);
        if width > 0 {
            let team = team(out.len());
            self.fill(
                team,
                rows,
                &axes,
                &mut out.chunks_mut(width).collect::<Vec<_>>(),
            );
        }
    }

    /// Fills the symmetric matrix within one set of points, computing each pair once.
    ///
    /// # Panics
    /// As `between` does.
    pub fn within(&self, points: &[f64], dimensions: usize, out: &mut [f64]) {
        let axes = by_axis(points, dimensions);
        let n = axes[0].len();
        assert_eq!(out.len(), n * n);
        let team = team(n * n / 2);
        let halves = out
            .chunks_mut(n.max(1))
            .enumerate()
            .map(|(i, row)| row.split_at_mut(i));
        let (mut lower, mut upper): (Vec<_>, Vec<_>) = halves.unzip();
        self.fill(team, points, &axes, &mut lower);
        in_bands(team, &mut upper, BAND, |first, band| {
            mirror(&lower, first, band)
        });
    }

    /// Entry j of row i is between point i and column j. A row may stop short.
    fn fill(&self, team: Team, points: &[f64], axes: &[Vec<f64>], rows: &mut [&mut [f64]]) {
        in_bands(team, rows, BAND, |first, rows| {
            let points = &points[first * axes.len()..];
            Arch::new().dispatch(Rows {
                correlation: self,
                points,
                axes,
                rows,
            });
        });
    }
}

fn team(entries: usize) -> Team {
    Team::for_work(CYCLES_PER_ENTRY * entries as f64)
}

/// Calls `task(start, band)` on consecutive bands of the items.
fn in_bands<T: Send>(
    team: Team,
    items: &mut [T],
    size: usize,
    task: impl Fn(usize, &mut [T]) + Sync,
) {
    let task = |(k, band): (usize, &mut [T])| task(k * size, band);
    if team == Team::SOLO {
        items.chunks_mut(size).enumerate().for_each(task);
    } else {
        team.run(|| {
            items
                .par_chunks_mut(size)
                .enumerate()
                .with_max_len(4)
                .for_each(task)
        });
    }
}

fn by_axis(points: &[f64], dimensions: usize) -> Vec<Vec<f64>> {
    assert!((1..=3).contains(&dimensions));
    let axis = |k| {
        points
            .chunks_exact(dimensions)
            .map(|point| point[k])
            .collect()
    };
    (0..dimensions).map(axis).collect()
}

/// Completes rows `first`, `first + 1`, … from their diagonal on, out of the strict lower triangle.
fn mirror(lower: &[&mut [f64]], first: usize, band: &mut [&mut [f64]]) {
    // The band's rows read neighbouring entries, so they share cache lines if they advance together.
    for start in (first..lower.len()).step_by(128) {
        let end = lower.len().min(start + 128);
        for (i, row) in (first..).zip(band.iter_mut()) {
            let from = start.max(i + 1);
            row[0] = 1.0;
            for (entry, source) in row[from - i..].iter_mut().zip(&lower[from..end]) {
                *entry = source[i];
            }
        }
    }
}

struct Values<'a>(&'a Correlation, &'a mut [f64]);

impl WithSimd for Values<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, _: S) {
        self.0.map::<S>(self.1);
    }
}

struct Rows<'a, 'b> {
    correlation: &'a Correlation,
    points: &'a [f64],
    axes: &'a [Vec<f64>],
    rows: &'a mut [&'b mut [f64]],
}

impl WithSimd for Rows<'_, '_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, _: S) {
        for (row, point) in self
            .rows
            .iter_mut()
            .zip(self.points.chunks_exact(self.axes.len()))
        {
            for (k, out) in row.chunks_mut(STRETCH).enumerate() {
                distances(point, self.axes, k * STRETCH, out);
                self.correlation.map::<S>(out);
            }
        }
    }
}

/// The distances from a point to the columns from `start` on.
#[inline(always)]
fn distances(point: &[f64], axes: &[Vec<f64>], start: usize, out: &mut [f64]) {
    let pairs = out.iter_mut().zip(&axes[0][start..]);
    match *point {
        [a] => {
            for (d, x) in pairs {
                *d = (x - a).abs();
            }
        }
        [a, b] => {
            for ((d, x), y) in pairs.zip(&axes[1][start..]) {
                *d = ((x - a).powi(2) + (y - b).powi(2)).sqrt();
            }
        }
        [a, b, c] => {
            for (((d, x), y), z) in pairs.zip(&axes[1][start..]).zip(&axes[2][start..]) {
                *d = ((x - a).powi(2) + (y - b).powi(2) + (z - c).powi(2)).sqrt();
            }
        }
        _ => unreachable!("points have 1 to 3 coordinates"),
    }
}
