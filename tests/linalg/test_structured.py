"""Kronecker products, shifts, null spaces and constraints against dense NumPy."""

from functools import reduce

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.stats import multivariate_normal

import cofield as cf
from cofield._core import PanelMatrix
from cofield.linalg._repeated import for_repeated_products
from matrix_cases import assert_close, check_factor, dense, laplacian, planar

PRODUCTS = {
    "one": lambda rng: [planar(40, rng)],
    "dense": lambda rng: [dense(5, rng), dense(3, rng)],
    "small sparse": lambda rng: [planar(9, rng), planar(6, rng)],
    "large sparse first": lambda rng: [planar(70, rng), dense(3, rng)],
    "large sparse between": lambda rng: [dense(2, rng), planar(70, rng), sp.eye_array(2) * 3],
}


def formed(factors):
    return reduce(np.kron, [sp.coo_array(factor).toarray() for factor in factors])


@pytest.mark.parametrize("shift", ["none", "number", "vectors"])
@pytest.mark.parametrize("kind", PRODUCTS)
def test_kronecker(kind, shift, rng):
    factors = PRODUCTS[kind](rng)
    vectors = [rng.uniform(0.5, 2, factor.shape[0]) for factor in factors]
    shift, diagonal = {
        "none": (None, 0),
        "number": (0.3, 0.3),
        "vectors": (vectors, reduce(np.kron, vectors)),
    }[shift]
    K, Q = cf.Kronecker(*factors, shift=shift), formed(factors)
    Q = Q + diagonal * np.eye(len(Q))
    assert_close(K.toarray(), Q)
    assert_close(K @ np.eye(len(Q)), Q)
    F = cf.cholesky(K)
    check_factor(F, Q, rng)
    twin = F.copy()
    F.refactor(cf.Kronecker(2 * factors[0], *factors[1:], shift=shift))
    check_factor(F, Q + formed(factors), rng)
    check_factor(twin, Q, rng)
    lower = cf.Kronecker(*(sp.tril(A) if sp.issparse(A) else np.tril(A) for A in factors), shift=shift)
    check_factor(cf.cholesky(lower, triangle="lower"), Q, rng)


def test_a_huge_product_is_never_formed(rng):
    A, B = planar(3000, rng), dense(300, rng)
    expected = 3000 * 300 * np.linalg.slogdet(B)[1] * 2 + 300**2 * cf.logdet(A)
    assert cf.logdet(cf.Kronecker(cf.Kronecker(A, B), B)) == pytest.approx(expected, rel=1e-12)


def test_definiteness_of_products(rng):
    A, B, L = planar(8, rng), dense(3, rng), laplacian(8, rng)
    check_factor(cf.cholesky(cf.Kronecker(-A, -B)), formed([A, B]), rng)
    check_factor(cf.cholesky(cf.Kronecker(L, B, shift=0.1)), formed([L, B]) + 0.1 * np.eye(24), rng)
    for K in (
        cf.Kronecker(-A, B),
        cf.Kronecker(L, B),
        cf.Kronecker(L, B, shift=0),
        cf.Kronecker(A, B, shift=-50),
    ):
        assert not cf.is_positive_definite(K)
    with pytest.raises(cf.NotPositiveDefiniteError) as caught:
        cf.cholesky(cf.Kronecker(np.diag([1, 1, -1]), B))
    assert caught.value.index == 6


@pytest.mark.parametrize("shift", [[1.0, 2.0], [np.ones(2)], [np.ones(2), np.zeros(2)], np.nan])
def test_bad_shifts(shift):
    with pytest.raises(ValueError, match="shift"):
        cf.Kronecker(np.eye(2), np.eye(2), shift=shift)


@pytest.mark.parametrize("shift", [None, 1.0])
def test_an_asymmetric_factor_is_refused(shift):
    with pytest.raises(ValueError, match="not symmetric"):
        cf.cholesky(cf.Kronecker(np.eye(2), [[2, 1], [0, 2]], shift=shift))


def intrinsic(kind, rng):
    if kind == "components":
        Q = sp.block_diag([laplacian(20, rng), sp.csc_array((1, 1)), laplacian(7, rng)], format="csc")
        return Q, scipy.linalg.block_diag(np.ones((20, 1)), 1, np.ones((7, 1)))
    differences = np.diff(np.eye(15), 2, axis=0)
    return sp.csc_array(differences.T @ differences), np.vander(np.arange(15), 2)


@pytest.mark.parametrize("form", [sp.csr_array, lambda Q: Q.toarray()])
@pytest.mark.parametrize("kind", ["components", "second differences"])
def test_semidefinite(kind, form, rng):
    Q, N = intrinsic(kind, rng)
    F = cf.cholesky(form(sp.tril(Q)), null_space=N, triangle="lower")
    F.refactor(form(3 * sp.tril(Q)))
    Q, identity = 3 * Q.toarray(), np.eye(len(N))
    inverse = np.linalg.pinv(Q, hermitian=True)
    assert F.rank == np.linalg.matrix_rank(Q)
    assert F.logdet() == pytest.approx(np.log(np.linalg.eigvalsh(Q)[N.shape[1] :]).sum())
    assert_close(F.solve(identity), inverse)
    assert_close(F.variances(), np.diag(inverse))
    assert_close(F.solve_root_t(F.solve_root(identity)), inverse)
    assert_close(F.solve_root_t(identity).T, F.solve_root(identity))
    assert_close(F.root_dot(F.root_t_dot(identity)), Q)
    assert_close(sp.coo_array(F.selected_inverse()).toarray()[Q != 0], inverse[Q != 0])
    assert np.abs(F.sample(5, rng, b=rng.random(len(Q))) @ N).max() < 1e-11


def test_wrong_null_spaces_are_refused(rng):
    Q, N = intrinsic("components", rng)
    with pytest.raises(ValueError, match="column 1 of null_space is not a null vector"):
        cf.cholesky(Q, null_space=np.c_[N[:, 0], np.arange(28)])
    with pytest.raises(ValueError, match="column 3 of null_space"):
        cf.cholesky(Q, null_space=np.c_[N, N.sum(axis=1)])
    with pytest.raises(cf.NotPositiveDefiniteError):
        cf.cholesky(Q, null_space=np.ones(28))


@pytest.mark.parametrize("kind", ["sparse", "dense", "product", "semidefinite"])
def test_constraints(kind, rng):
    n, null = 18, np.zeros((18, 0))
    if kind == "semidefinite":
        Q, null = laplacian(n, rng), np.ones((n, 1))
    else:
        Q = cf.Kronecker(planar(9, rng), dense(2, rng)) if kind == "product" else planar(n, rng)
    F = cf.cholesky(Q.toarray() if kind == "dense" else Q, null_space=null if null.size else None)
    A, e, b = rng.standard_normal((3, n)), rng.standard_normal(3), rng.standard_normal(n)
    law = F.constrain(sp.csr_array(A), e, b=b)

    # The same law in orthonormal coordinates of the constraint set.
    Q, every = Q.toarray(), np.vstack([A, null.T])
    basis, origin = scipy.linalg.null_space(every), np.linalg.pinv(every)[:, :3] @ e
    covariance = np.linalg.inv(basis.T @ Q @ basis)
    centre = covariance @ basis.T @ (b - Q @ origin)
    assert_close(law.mean, origin + basis @ centre)
    assert_close(law.variances(), np.diag(basis @ covariance @ basis.T))
    draws = law.sample(20_000, rng)
    assert np.abs(draws @ A.T - e).max() < 1e-12
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws @ basis - centre).T)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / 20_000**0.5
    assert np.abs(np.cov(white) - np.eye(len(white))).max() < 4.5 / 10_000**0.5
    assert_close(law.logpdf(draws[:9]), multivariate_normal(centre, covariance).logpdf(draws[:9] @ basis))
    assert law.logpdf(draws[0]) == pytest.approx(law.logpdf(draws[:1])[0])
    assert law.logpdf(draws[0] + 1e-4 * every[-1]) == -np.inf


def test_a_constrained_law_outlives_a_refactor(rng):
    Q = planar(10, rng)
    F = cf.cholesky(Q)
    law = F.constrain(np.ones(10))
    before = law.variances()
    F.refactor(2 * Q)
    assert_close(law.variances(), before)


def test_dependent_constraints_are_named(rng):
    with pytest.raises(ValueError, match="constraint 1"):
        cf.cholesky(dense(4, rng)).constrain([[1, 1, 0, 0], [2, 2, 0, 0]])
    with pytest.raises(ValueError, match="constraint 0"):
        cf.cholesky(laplacian(6, rng), null_space=np.ones(6)).constrain(np.ones(6))


@pytest.mark.parametrize("shape", [(7, 5), (1, 9), (0, 3), (4, 0)])
def test_repeated_products_are_the_dense_ones(shape, rng):
    matrix = rng.integers(-3, 4, shape) * (rng.random(shape) < 0.4)
    quick, x = for_repeated_products(sp.csr_array(matrix)), rng.standard_normal((shape[1], 4))
    for each in x, x[:, 0], x[:, :1], x[:, :0], x[::-1], np.asfortranarray(x):
        np.testing.assert_allclose(quick @ each, matrix @ each, atol=1e-14, strict=True)
    with pytest.raises(ValueError, match="do not agree"):
        quick @ np.ones(shape[1] + 1)


@pytest.mark.parametrize("shape", [(1, 1), (16, 5), (17, 40), (45, 33), (0, 3), (4, 0)])
def test_products_by_panels_are_the_plain_ones(shape, rng):
    matrix, x = rng.standard_normal(shape), rng.standard_normal((shape[1], 8))
    for quick in PanelMatrix(matrix), PanelMatrix(np.asfortranarray(matrix)):
        for each in x[:, 0], x[::-1], np.asfortranarray(x), *(x[:, :k].copy() for k in range(9)):
            np.testing.assert_allclose(quick @ each, matrix @ each, atol=1e-13, strict=True)
    with pytest.raises(ValueError, match="do not agree"):
        quick @ np.ones(shape[1] + 1)
