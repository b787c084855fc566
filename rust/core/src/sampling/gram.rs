//! The quadratic forms of a conditional autoregression, in one pass over a graph's edges.

/// An edge's two areas and its weight.
pub type Edge = (u32, u32, f64);

/// The matrix `L = D − W`, as a sum over edges so that a level common to neighbours cancels exactly.
pub struct Laplacian {
    pub edges: Vec<Edge>,
    /// The areas with no neighbour and `L_ii = 1`.
    pub islands: Vec<u32>,
}

/// Where to write `((1 − ρ) C + ρ L) x`.
pub struct Product<'a> {
    pub rho: f64,
    pub out: &'a mut [f64],
}

/// `gram += weight v vᵀ` on the lower triangle.
#[inline(always)]
fn add_outer(gram: &mut [f64], weight: f64, v: &[f64], p: usize) {
    for a in 0..p {
        for b in 0..=a {
            gram[a * p + b] += weight * v[a] * v[b];
        }
    }
}

impl Laplacian {
    /// `xᵀ C x` followed by `xᵀ L x`, for a row-major `x` with `p` columns and `C = diag(mass)`.
    ///
    /// # Panics
    /// If the sizes disagree or an area is out of range.
    pub fn grams(
        &self,
        mass: &[f64],
        x: &[f64],
        p: usize,
        product: Option<Product<'_>>,
    ) -> Vec<f64> {
        // With p known to the compiler, the sums stay in registers.
        match p {
            1 => self.pass(mass, x, product, [0.0; 1], [0.0; 2]).to_vec(),
            2 => self.pass(mass, x, product, [0.0; 2], [0.0; 8]).to_vec(),
            3 => self.pass(mass, x, product, [0.0; 3], [0.0; 18]).to_vec(),
            4 => self.pass(mass, x, product, [0.0; 4], [0.0; 32]).to_vec(),
            _ => self.pass(mass, x, product, vec![0.0; p], vec![0.0; 2 * p * p]),
        }
    }

    #[inline(always)]
    fn pass<Sums: AsMut<[f64]>>(
        &self,
        mass: &[f64],
        x: &[f64],
        mut product: Option<Product<'_>>,
        mut step: impl AsMut<[f64]>,
        mut sums: Sums,
    ) -> Sums {
        let step = step.as_mut();
        let p = step.len();
        let (own, contrasts) = sums.as_mut().split_at_mut(p * p);
        let row = |area: u32| area as usize * p..area as usize * p + p;
        for (values, &weight) in x.chunks_exact(p).zip(mass) {
            add_outer(own, weight, values, p);
        }
        for &area in &self.islands {
            add_outer(contrasts, 1.0, &x[row(area)], p);
        }
        if let Some(Product { rho, out }) = &mut product {
            for ((out, values), &weight) in out.chunks_exact_mut(p).zip(x.chunks_exact(p)).zip(mass)
            {
                (0..p).for_each(|a| out[a] = (1.0 - *rho) * weight * values[a]);
            }
            for index in self.islands.iter().flat_map(|&area| row(area)) {
                out[index] += *rho * x[index];
            }
        }
        for &(i, j, weight) in &self.edges {
            let (first, second) = (&x[row(i)], &x[row(j)]);
            (0..p).for_each(|a| step[a] = first[a] - second[a]);
            add_outer(contrasts, weight, step, p);
            if let Some(Product { rho, out }) = &mut product {
                for (area, pull) in [(i, *rho * weight), (j, -*rho * weight)] {
                    let out = &mut out[row(area)];
                    (0..p).for_each(|a| out[a] += pull * step[a]);
                }
            }
        }
        for a in 0..p {
            for b in 0..a {
                own[b * p + a] = own[a * p + b];
                contrasts[b * p + a] = contrasts[a * p + b];
            }
        }
        sums
    }
}
