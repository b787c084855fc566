//! Any index arrays and ordering must be refused, or else factored correctly.
#![no_main]

use std::collections::BTreeSet;

use cofield_core::{Error, Factor, Operation, Ordering, Part, Pattern, Storage, check_indices};

/// The edges of a graph, changes to make to its index arrays, and the options.
type Input = (Vec<(u8, u8)>, Vec<(u16, i64)>, [u8; 4], Vec<u8>);

libfuzzer_sys::fuzz_target!(|input: Input| {
    let (edges, damage, [size, part, method, one_sided], order) = input;
    let n = usize::from(size) + 1;
    let mut cells: BTreeSet<(usize, usize)> = (0..n).map(|j| (j, j)).collect();
    for (k, (a, b)) in edges.into_iter().enumerate() {
        let (a, b) = (usize::from(a) % n, usize::from(b) % n);
        cells.insert((a, b));
        if k >= usize::from(one_sided / 64) {
            cells.insert((b, a));
        }
    }
    let mut starts: Vec<i64> = (0..=n)
        .map(|j| cells.range(..(j, 0)).count() as i64)
        .collect();
    let mut rows: Vec<i64> = cells.iter().map(|cell| cell.1 as i64).collect();
    let intact = Pattern::new(&starts, &rows).unwrap();
    for (at, value) in damage.into_iter().take(2) {
        let array = if at % 2 == 0 { &mut starts } else { &mut rows };
        let (len, value) = (
            array.len(),
            if value % 3 == 0 { value } else { value % 300 },
        );
        match array.get_mut(usize::from(at / 2)) {
            Some(entry) => *entry = value,
            None => array.resize(usize::from(at) % (len + 2), value),
        }
    }

    let canonical = check_indices(starts.len().saturating_sub(1), n, &starts, &rows);
    let same = intact.matches(&starts, &rows);
    assert!(!same || canonical == Ok(true));
    let Ok(pattern) = Pattern::new(&starts, &rows) else {
        return assert!(!same);
    };
    let _ = intact.embed(&pattern, &vec![1.0; rows.len()]);

    let part = [Part::Whole, Part::Lower, Part::Upper][usize::from(part % 3)];
    let ordering = match method % 5 {
        0 => Ordering::Quick,
        1 => Ordering::Thorough,
        2 => Ordering::NestedDissection,
        3 => Ordering::Given((0..pattern.dim() as u32).collect()),
        _ => Ordering::Given(order.into_iter().map(u32::from).collect()),
    };
    if let Ok(factor) = Factor::analyse(pattern.clone(), part, &ordering) {
        check(factor, &pattern, part);
    }
});

/// Solves Q x = Q 1 and checks tr(Q Q⁻¹) = n, for a diagonally dominant Q on the pattern.
fn check(mut factor: Factor, pattern: &Pattern, part: Part) {
    let n = pattern.dim();
    let span = |j: usize| pattern.starts()[j] as usize..pattern.starts()[j + 1] as usize;
    let cells: Vec<(usize, usize)> = (0..n)
        .flat_map(|j| {
            pattern.rows()[span(j)]
                .iter()
                .map(move |&i| (i as usize, j))
        })
        .collect();
    let value = |&(i, j): &(usize, usize)| match part {
        _ if i == j => n as f64,
        Part::Whole if !pattern.rows()[span(i)].contains(&(j as u32)) => 0.0,
        Part::Lower if i < j => 0.0,
        Part::Upper if i > j => 0.0,
        _ => ((i * j + i + j) as f64).sin(),
    };
    let values: Vec<f64> = cells.iter().map(value).collect();
    match factor.refactor(&values) {
        Err(Error::NotPositiveDefinite { index }) => {
            return assert!(!cells.contains(&(index, index)));
        }
        outcome => outcome.unwrap(),
    }
    let (mut x, mut trace) = (vec![0.0; n], 0.0);
    for ((&(i, j), value), inverse) in cells
        .iter()
        .zip(values)
        .zip(factor.selected_inverse().unwrap())
    {
        let mirrored = f64::from(part != Part::Whole && i != j);
        x[i] += value;
        x[j] += value * mirrored;
        trace += value * inverse * (1.0 + mirrored);
    }
    let mut several = x.repeat(5);
    factor.solve(&mut x).unwrap();
    factor
        .apply(Operation::Solve, &mut several, 5, Storage::ByColumns)
        .unwrap();
    assert!(
        x.iter()
            .chain(&several)
            .all(|value| (value - 1.0).abs() < 1e-9)
    );
    assert!((trace - n as f64).abs() < 1e-9);
}
