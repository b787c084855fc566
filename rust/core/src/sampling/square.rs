//! Small square matrices, row-major, for which a call to a blocked routine would cost more than the work.

pub(super) fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

pub(super) fn identity(p: usize) -> Vec<f64> {
    (0..p * p).map(|k| f64::from(k % (p + 1) == 0)).collect()
}

pub(super) fn invert_lower(root: &[f64], p: usize) -> Vec<f64> {
    let mut inverse = vec![0.0; p * p];
    for i in 0..p {
        let (done, row) = inverse.split_at_mut(i * p);
        row[i] = 1.0;
        for k in 0..i {
            (0..=k).for_each(|j| row[j] -= root[i * p + k] * done[k * p + j]);
        }
        (0..=i).for_each(|j| row[j] /= root[i * p + i]);
    }
    inverse
}

/// a b, or aᵀ b.
pub(super) fn product(a: &[f64], transposed: bool, b: &[f64], p: usize) -> Vec<f64> {
    let mut out = vec![0.0; p * p];
    for (i, row) in out.chunks_exact_mut(p).enumerate() {
        for (k, line) in b.chunks_exact(p).enumerate() {
            let weight = a[if transposed { k * p + i } else { i * p + k }];
            if weight != 0.0 {
                row.iter_mut().zip(line).for_each(|(o, b)| *o += weight * b);
            }
        }
    }
    out
}

/// a bᵀ.
pub(super) fn row_products(a: &[f64], b: &[f64], p: usize) -> Vec<f64> {
    a.chunks_exact(p)
        .flat_map(|a| b.chunks_exact(p).map(|b| dot(a, b)))
        .collect()
}

/// aᵀ middle a.
pub(super) fn sandwich(a: &[f64], middle: &[f64], p: usize) -> Vec<f64> {
    product(a, true, &product(middle, false, a, p), p)
}

/// The lower factor. A matrix that is not positive definite leaves NaN.
pub(super) fn cholesky(matrix: &[f64], p: usize) -> Vec<f64> {
    let mut root = vec![0.0; p * p];
    for i in 0..p {
        for j in 0..=i {
            let rest = matrix[i * p + j] - dot(&root[i * p..][..j], &root[j * p..][..j]);
            root[i * p + j] = if j < i {
                rest / root[j * p + j]
            } else {
                rest.sqrt()
            };
        }
    }
    root
}

fn rotate_rows(matrix: &mut [f64], p: usize, [i, j]: [usize; 2], cosine: f64, sine: f64) {
    let (before, after) = matrix.split_at_mut(j * p);
    for (a, b) in before[i * p..][..p].iter_mut().zip(after) {
        (*a, *b) = (cosine * *a - sine * *b, sine * *a + cosine * *b);
    }
}

/// A symmetric matrix as Vᵀ diag(values) V.
pub(super) struct Spectrum {
    pub values: Vec<f64>,
    pub vectors: Vec<f64>,
}

impl Spectrum {
    /// By Jacobi's rotations, which converge quadratically. A matrix that is too large to square gives NaN.
    pub fn of(mut a: Vec<f64>, p: usize) -> Self {
        let (mut vectors, negligible) = (identity(p), 1e-16 * dot(&a, &a).sqrt());
        if !negligible.is_finite() {
            a.fill(f64::NAN);
        }
        for _ in 0..50 {
            let mut done = true;
            for (i, j) in (0..p).flat_map(|i| (i + 1..p).map(move |j| (i, j))) {
                let (first, between, second) = (a[i * p + i], a[i * p + j], a[j * p + j]);
                if between.abs() > negligible {
                    let half = 0.5 * (second - first);
                    let tangent =
                        between / (half + (half * half + between * between).sqrt().copysign(half));
                    let cosine = (1.0 + tangent * tangent).sqrt().recip();
                    rotate_rows(&mut vectors, p, [i, j], cosine, tangent * cosine);
                    rotate_rows(&mut a, p, [i, j], cosine, tangent * cosine);
                    (a[i * p + i], a[i * p + j]) = (first - tangent * between, 0.0);
                    (a[j * p + j], a[j * p + i]) = (second + tangent * between, 0.0);
                    (0..p)
                        .for_each(|k| (a[k * p + i], a[k * p + j]) = (a[i * p + k], a[j * p + k]));
                    done = false;
                }
            }
            if done {
                break;
            }
        }
        let values = a.into_iter().step_by(p + 1).collect();
        Self { values, vectors }
    }

    /// The matrix with this function applied to its eigenvalues.
    pub fn map(&self, function: impl Fn(f64) -> f64) -> Vec<f64> {
        let (p, mut scaled) = (self.values.len(), self.vectors.clone());
        for (row, &value) in scaled.chunks_exact_mut(p).zip(&self.values) {
            let factor = function(value);
            row.iter_mut().for_each(|entry| *entry *= factor);
        }
        product(&self.vectors, true, &scaled, p)
    }
}
