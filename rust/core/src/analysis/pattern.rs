//! Where a sparse matrix stores its entries. Index arrays from outside are checked here and nowhere else.

use crate::error::{Error, Result, check_length};

/// An integer type of index arrays.
pub trait Index: Copy + Into<i64> {}
impl<I: Copy + Into<i64>> Index for I {}

/// Checks compressed index arrays, of `major` lines of length `minor`. Tells whether each line is
/// sorted and free of duplicates.
pub fn check_indices<I: Index>(
    major: usize,
    minor: usize,
    starts: &[I],
    indices: &[I],
) -> Result<bool> {
    let corrupt = |problem: String| Err(Error::Corrupt(problem));
    if starts.len().checked_sub(1) != Some(major) {
        return corrupt(format!(
            "indptr has {} entries for {major} rows or columns",
            starts.len()
        ));
    }
    if starts[0].into() != 0 {
        return corrupt("indptr does not start at 0".into());
    }
    let mut canonical = true;
    for (line, pair) in starts.windows(2).enumerate() {
        let (start, end) = (pair[0].into(), pair[1].into());
        if end < start || end > indices.len() as i64 {
            return corrupt(format!(
                "indptr[{}] is {end}, not in {start}..={}",
                line + 1,
                indices.len()
            ));
        }
        let mut previous = -1;
        for (position, &index) in (start..).zip(&indices[start as usize..end as usize]) {
            let index = index.into();
            if index < 0 || index as u64 >= minor as u64 {
                return corrupt(format!(
                    "indices[{position}] is {index}, outside a side of {minor}"
                ));
            }
            canonical &= index > previous;
            previous = index;
        }
    }
    Ok(canonical)
}

/// The pattern of a square matrix in compressed columns, with sorted rows and no duplicates.
#[derive(Clone, Debug, PartialEq)]
pub struct Pattern {
    starts: Vec<u32>,
    rows: Vec<u32>,
}

impl Pattern {
    /// Column j has the rows `rows[starts[j]..starts[j + 1]]`.
    pub fn new<I: Index>(starts: &[I], rows: &[I]) -> Result<Pattern> {
        if starts.len() > 1 << 28 || rows.len() > i32::MAX as usize {
            return Err(Error::TooLarge);
        }
        // It is the copy that is checked, since another thread may be changing a NumPy array.
        let narrow = |values: &[I]| {
            values
                .iter()
                .map(|&v| u32::try_from(v.into()).unwrap_or(u32::MAX))
                .collect()
        };
        let pattern = Pattern {
            starts: narrow(starts),
            rows: narrow(rows),
        };
        let n = starts.len().saturating_sub(1);
        if !check_indices(n, n, &pattern.starts, &pattern.rows)? {
            return Err(Error::Corrupt(
                "rows are unsorted or repeated within a column".into(),
            ));
        }
        check_length(pattern.starts[n] as usize, rows.len())?;
        Ok(pattern)
    }

    /// The number of rows, and of columns.
    pub fn dim(&self) -> usize {
        self.starts.len() - 1
    }

    pub fn starts(&self) -> &[u32] {
        &self.starts
    }

    pub fn rows(&self) -> &[u32] {
        &self.rows
    }

    /// Whether unchecked index arrays are this pattern.
    pub fn matches<I: Index>(&self, starts: &[I], rows: &[I]) -> bool {
        let same = |ours: &[u32], theirs: &[I]| {
            let differences = ours
                .iter()
                .zip(theirs)
                .map(|(&a, &b)| i64::from(a) ^ b.into());
            ours.len() == theirs.len() && differences.fold(0, |all, one| all | one) == 0
        };
        same(&self.starts, starts) && same(&self.rows, rows)
    }

    /// Lays the values of a matrix whose pattern is a subset of this one out on this one.
    pub fn embed(&self, subset: &Pattern, values: &[f64]) -> Result<Vec<f64>> {
        check_length(self.dim(), subset.dim())?;
        check_length(subset.rows.len(), values.len())?;
        let mut embedded = vec![0.0; self.rows.len()];
        for column in 0..self.dim() {
            let mut ours = self.column(column);
            for (position, row) in subset.column(column) {
                match ours.find(|&(_, own)| own >= row) {
                    Some((place, own)) if own == row => embedded[place] = values[position],
                    _ => return Err(Error::OutsidePattern { row, column }),
                }
            }
        }
        Ok(embedded)
    }

    /// The position and row of each entry of a column.
    #[inline]
    pub(crate) fn column(&self, j: usize) -> impl Iterator<Item = (usize, usize)> {
        let span = self.starts[j] as usize..self.starts[j + 1] as usize;
        span.clone()
            .zip(self.rows[span].iter().map(|&row| row as usize))
    }

    /// The row and column of the entry at a position.
    pub(crate) fn locate(&self, position: usize) -> (usize, usize) {
        let column = self
            .starts
            .partition_point(|&start| start as usize <= position)
            - 1;
        (self.rows[position] as usize, column)
    }
}
