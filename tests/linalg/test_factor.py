"""Sparse and dense factors against dense NumPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import cofield as cf
from cofield.linalg._native import SparseFactor
from matrix_cases import KINDS, assert_close, check_factor, dense, laplacian, planar, random_graph

seeds = st.integers(0, 2**32)


@pytest.mark.parametrize("ordering", ["quick", "thorough", "dissection"])
@pytest.mark.parametrize("kind", KINDS)
def test_sparse_kinds(kind, ordering, rng):
    Q = KINDS[kind](rng)
    check_factor(SparseFactor(Q, None, ordering), Q.toarray(), rng)


@settings(max_examples=120)
@given(st.integers(1, 90), st.floats(0, 12), st.sampled_from(["quick", "dissection", "random"]), seeds)
def test_random_graphs(n, degree, ordering, seed):
    rng = np.random.default_rng(seed)
    Q = random_graph(n, degree, rng)
    ordering = rng.permutation(n).astype(np.uint32) if ordering == "random" else ordering
    check_factor(SparseFactor(Q, None, ordering), Q.toarray(), rng)


@pytest.mark.parametrize("n", [*range(18), 97, 161, 203, 390, 933])
def test_dense_sizes(n, rng):
    Q = dense(n, rng)
    F = cf.cholesky(Q)
    check_factor(F, Q, rng)
    assert_close(F.root_dot(np.eye(n)), np.linalg.cholesky(Q))


@pytest.mark.parametrize("triangle", ["lower", "upper"])
@pytest.mark.parametrize("order", ["C", "F"])
def test_one_dense_triangle_is_all_that_is_read(triangle, order, rng):
    Q = dense(43, rng)
    unread = np.triu(np.ones_like(Q, dtype=bool), 1)
    given = np.asarray(np.where(unread if triangle == "lower" else unread.T, np.nan, Q), order=order)
    check_factor(cf.cholesky(given, triangle=triangle), Q, rng)


@pytest.mark.parametrize(("triangle", "cut"), [("lower", sp.tril), ("upper", sp.triu)])
def test_one_sparse_triangle(triangle, cut, rng):
    Q = planar(60, rng)
    F = cf.cholesky(cut(Q), triangle=triangle)
    check_factor(F, Q.toarray(), rng)
    F.refactor(cut(2 * Q, format="csr"))
    check_factor(F, 2 * Q.toarray(), rng)
    check_factor(
        cf.cholesky(cut(Q) + 5 * cut(Q, -1 if triangle == "lower" else 1).T, triangle=triangle),
        Q.toarray(),
        rng,
    )


@pytest.mark.parametrize("form", [sp.csc_array, np.asarray])
@pytest.mark.parametrize("triangle", [None, "lower", "upper"])
def test_logdet_gradient_matches_finite_differences(form, triangle, rng):
    Q = planar(25, rng).toarray()
    step = rng.standard_normal(Q.shape) * (Q != 0)
    cut = {None: lambda A: A, "lower": np.tril, "upper": np.triu}[triangle]
    Q, step = cut(Q), cut(step + step.T)
    ahead, behind = (cf.logdet(form(Q + h * step), triangle=triangle) for h in (1e-6, -1e-6))
    gradient = cf.cholesky(form(Q), triangle=triangle).logdet_gradient()
    assert (gradient * step).sum() == pytest.approx((ahead - behind) / 2e-6, rel=1e-6)


@pytest.mark.parametrize("form", [sp.csc_array, np.asarray])
def test_ill_conditioned_solves_are_backward_stable(form, rng):
    scale = 10.0 ** rng.uniform(-60, 60, 200)
    core = laplacian(200, rng).toarray() + 1e-11 * np.eye(200)
    F = cf.cholesky(form(core * np.outer(scale, scale)))
    b = rng.standard_normal(200)
    x = scale * F.solve(scale * b)
    assert np.abs(core @ x - b).max() < 1e-14 * np.abs(core).sum(axis=1).max() * np.abs(x).max()
    assert F.logdet() - 2 * np.log(scale).sum() == pytest.approx(np.linalg.slogdet(core)[1], abs=1e-3)
    assert_close(F.variances() * scale**2, np.diag(np.linalg.inv(core)), 1e-3)


@given(st.integers(4, 1500), seeds)
def test_a_graph_laplacian_is_refused_and_anything_inside_it_accepted(n, seed):
    L = laplacian(n, np.random.default_rng(seed))
    assert not cf.is_positive_definite(L)
    assert not cf.is_positive_definite(L / 3)
    assert cf.is_positive_definite(L + 1e-10 * sp.eye_array(n))
    if n < 200:
        assert not cf.is_positive_definite(L.toarray())


@pytest.mark.parametrize("form", [sp.csc_array, np.asarray])
@pytest.mark.parametrize("bad", [-1.0, 0.0])
def test_the_failing_row_is_in_the_callers_order(form, bad, rng):
    Q = planar(80, rng).toarray()
    Q[37, 37] = bad
    with pytest.raises(cf.NotPositiveDefiniteError, match="row 37") as caught:
        cf.cholesky(form(Q))
    assert caught.value.index == 37
    assert isinstance(caught.value, np.linalg.LinAlgError)


@pytest.mark.parametrize("form", [sp.csc_array, np.asarray, lambda Q: cf.Kronecker(Q, [[2.0]])])
def test_draws_have_the_right_mean_and_covariance(form, rng):
    Q, b, size = planar(12, rng).toarray(), rng.standard_normal(12), 40_000
    F = cf.cholesky(form(Q))
    Q = F.root_dot(F.root_t_dot(np.eye(12)))
    white = (F.sample(size, rng, b=b) - np.linalg.solve(Q, b)) @ np.linalg.cholesky(Q)
    assert np.abs(white.mean(axis=0)).max() < 4.5 / size**0.5
    assert np.abs(np.cov(white.T) - np.eye(12)).max() < 4.5 * (2 / size) ** 0.5


def test_sample_shapes_and_seeds(rng):
    F = cf.cholesky(planar(10, rng))
    assert [F.sample(size).shape for size in (None, 1, 0, (2, 3))] == [(10,), (1, 10), (0, 10), (2, 3, 10)]
    np.testing.assert_array_equal(F.sample(5, rng=3), F.sample(5, rng=np.random.default_rng(3)))
    assert_close(F.sample(5, rng=3)[0], F.sample(rng=3))


def test_agrees_with_cholmod(rng):
    cholmod = pytest.importorskip("sksparse.cholmod", reason="scikit-sparse is not installed")
    Q, b = sp.kron(planar(5000, rng), dense(2, rng), format="csc"), rng.standard_normal((10_000, 2))
    theirs = cholmod.cholesky(sp.csc_matrix(Q))
    for F in cf.cholesky(Q), cf.cholesky(Q, reuse=True):
        assert F.logdet() == pytest.approx(theirs.logdet(), rel=1e-12)
        assert_close(F.solve(b), theirs(b))
        column = theirs(np.eye(10_000, 1, k=-4321))[:, 0]
        selected = F.selected_inverse()[:, [4321]].tocoo()
        assert_close(selected.data, column[selected.row])


@pytest.mark.parametrize("kind", ["path", "planar"])
def test_a_diagonal_entry_that_is_not_stored(kind, rng):
    Q = KINDS[kind](rng).toarray()
    Q[37, 37] = 0
    with pytest.raises(cf.NotPositiveDefiniteError, match="row 37"):
        cf.cholesky(sp.csc_array(Q))


@settings(max_examples=150)
@given(st.integers(2, 60), st.sampled_from([0, 2, 9]), seeds)
def test_a_laplacian_with_very_uneven_weights_is_refused(n, degree, seed):
    rng = np.random.default_rng(seed)
    linked = np.triu(rng.random((n, n)) < degree / n, 1) | np.eye(n, k=1, dtype=bool)
    W = linked * 10 ** rng.uniform(-3, 3, (n, n))
    L = np.diag((W + W.T).sum(axis=1)) - W - W.T
    for form in sp.csc_array, np.asarray:
        assert not cf.is_positive_definite(form(L))
        assert cf.is_positive_definite(form(L + 1e-12 * np.diag(np.diag(L))))
