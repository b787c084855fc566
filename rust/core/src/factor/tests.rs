//! Factors against a textbook dense inverse, in every kind of vector and with debug assertions on.

use super::*;
use crate::kernels::simd::pretence::pretend;

/// A diagonally dominant matrix with about `degree` entries in each row, stored densely.
fn random_matrix(n: usize, degree: usize) -> Vec<f64> {
    let mut state = (n * 31 + degree) as u64;
    let mut draw = || {
        state = state
            .wrapping_mul(6364136223846793005)
            .wrapping_add(1442695040888963407);
        (state >> 33) as usize
    };
    let mut matrix = vec![0.0; n * n];
    for _ in 0..n * degree / 2 {
        let (i, j, value) = (
            draw() % n,
            draw() % n,
            (draw() % 200) as f64 / 100.0 - 0.995,
        );
        (matrix[i * n + j], matrix[j * n + i]) = (value, value);
    }
    for i in 0..n {
        matrix[i * n + i] = 0.1
            + matrix[i * n..][..n]
                .iter()
                .map(|value: &f64| value.abs())
                .sum::<f64>();
    }
    matrix
}

/// The inverse and the log-determinant, by Gauss–Jordan elimination in place.
fn gauss_jordan(mut a: Vec<f64>, n: usize) -> (Vec<f64>, f64) {
    let mut logdet = 0.0;
    for k in 0..n {
        let pivot = std::mem::replace(&mut a[k * n + k], 1.0);
        logdet += pivot.ln();
        (0..n).for_each(|j| a[k * n + j] /= pivot);
        for i in (0..n).filter(|&i| i != k) {
            let multiplier = std::mem::take(&mut a[i * n + k]);
            (0..n).for_each(|j| a[i * n + j] -= multiplier * a[k * n + j]);
        }
    }
    (a, logdet)
}

fn assert_close(actual: &[f64], expected: &[f64]) {
    assert_eq!(actual.len(), expected.len());
    assert!(
        actual
            .iter()
            .zip(expected)
            .all(|(a, b)| (a - b).abs() < 1e-10)
    );
}

/// Against central differences along the squares of the entries, which keep the matrix symmetric.
fn check_draw_adjoint(factor: &mut Factor, values: &[f64]) -> Result<()> {
    let wave = |rate: f64| Vec::from_iter((0..factor.dim()).map(|i| (rate * i as f64).cos()));
    let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
    let (z, slope) = (wave(0.7), wave(1.9));
    let direction = Vec::from_iter(values.iter().map(|value| value * value));
    let mut at = |step: f64| -> Result<f64> {
        let mut x = z.clone();
        factor.refactor(&Vec::from_iter(values.iter().map(|v| v + step * v * v)))?;
        factor.solve_root_t(&mut x)?;
        Ok(dot(&slope, &x) - factor.logdet()? / 2.0)
    };
    let expected = (at(1e-6)? - at(-1e-6)?) / 2e-6;
    factor.refactor(values)?;
    let found = -dot(&factor.draw_adjoint(&z, &slope)?, &direction) / 2.0;
    assert!((found - expected).abs() < 1e-7 * expected.abs().max(1.0));
    Ok(())
}

fn check(n: usize, degree: usize) -> Result<()> {
    let matrix = random_matrix(n, degree);
    let (inverse, logdet) = gauss_jordan(matrix.clone(), n);
    let stored: Vec<usize> = (0..n * n).filter(|&cell| matrix[cell] != 0.0).collect();
    let on_pattern = |dense: &[f64]| Vec::from_iter(stored.iter().map(|&cell| dense[cell]));
    let starts =
        Vec::from_iter((0..=n).map(|j| stored.partition_point(|&cell| cell < j * n) as u32));
    let pattern = Pattern::new(
        &starts,
        &Vec::from_iter(stored.iter().map(|&cell| (cell % n) as u32)),
    )?;

    let mut dense = Factor::dense(n)?;
    dense.refactor_dense(&matrix, Storage::ByColumns, Part::Whole)?;
    assert_close(&dense.selected_inverse()?, &inverse);
    let mut factors = vec![dense];
    for ordering in [Ordering::Quick, Ordering::NestedDissection] {
        let mut sparse = Factor::analyse(pattern.clone(), Part::Whole, &ordering)?;
        check_draw_adjoint(&mut sparse, &on_pattern(&matrix))?;
        assert_close(&sparse.selected_inverse()?, &on_pattern(&inverse));
        factors.push(sparse);
    }
    for factor in factors {
        assert_close(&[factor.logdet()?], &[logdet]);
        for columns in [1, n.min(17)] {
            let mut x =
                Vec::from_iter((0..n * columns).map(|cell| f64::from(cell / n == cell % n)));
            factor.apply(Operation::Solve, &mut x, columns, Storage::ByColumns)?;
            assert_close(&x, &inverse[..n * columns]);
        }
    }
    Ok(())
}

const CASES: [(usize, usize); 6] = [(1, 0), (9, 1), (40, 2), (61, 7), (230, 4), (210, 60)];

/// Two cliques joined through a third give a rectangle that is swept in streams, with bands left over.
#[test]
fn solves_one_vector_on_large_panels() -> Result<()> {
    let (side, n) = (150, 450);
    let mut matrix = random_matrix(n, 4 * n);
    let joined = |i: usize, j: usize| i / side + j / side != 1;
    let stored = Vec::from_iter((0..n * n).filter(|cell| joined(cell / n, cell % n)));
    let starts =
        Vec::from_iter((0..=n).map(|j| stored.partition_point(|&cell| cell < j * n) as u32));
    let rows = Vec::from_iter(stored.iter().map(|&cell| (cell % n) as u32));
    matrix = stored.iter().map(|&cell| matrix[cell]).collect();
    let order = Ordering::Given((0..n as u32).collect());
    let mut factor = Factor::analyse(Pattern::new(&starts, &rows)?, Part::Whole, &order)?;
    factor.refactor(&matrix)?;
    let b = Vec::from_iter((0..n).map(|i| (i as f64).sin()));
    let mut x = b.clone();
    factor.solve(&mut x)?;
    let mut product = vec![0.0; n];
    for (&cell, value) in stored.iter().zip(&matrix) {
        product[cell / n] += value * x[cell % n];
    }
    assert_close(&product, &b);
    Ok(())
}

/// The widths are set for the whole process, so one test takes them in turn.
#[test]
fn agrees_with_gauss_jordan_at_every_width() -> Result<()> {
    let mut bits = Vec::new();
    for (registers, doubled) in [(0, false), (0, true), (256, false), (512, false)] {
        pretend(registers, doubled);
        for (n, degree) in CASES {
            check(n, degree)?;
        }
        // Every count of bands that a strip can have, and more than one panel of them.
        let mut inverses = Vec::new();
        for n in (4..100).step_by(4).chain([961]) {
            let mut factor = Factor::dense(n)?;
            factor.refactor_dense(&random_matrix(n, n), Storage::ByRows, Part::Whole)?;
            inverses.push(factor.selected_inverse()?);
        }
        bits.push(inverses);
    }
    // Wider vectors do the same sums in the same order.
    assert!(bits[0] == bits[1] && bits[2] == bits[3]);
    assert_close(&bits[0].concat(), &bits[2].concat());
    Ok(())
}
