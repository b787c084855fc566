"""Positive-definite matrices of many shapes, and the check of a factor against dense NumPy."""

import numpy as np
import scipy.sparse as sp
from scipy.spatial import Delaunay


def from_edges(n, i, j, rng, slack=0.1):
    """A diagonally dominant matrix with random signed weights on these edges."""
    i, j = np.asarray(i, dtype=int), np.asarray(j, dtype=int)
    W = sp.coo_array((rng.uniform(-1, 1, len(i)), (i, j)), shape=(n, n)).tocsc()
    W = sp.triu(W + W.T, 1)
    W = W + W.T
    return sp.csc_array(W + sp.diags_array(abs(W).sum(axis=1) + slack, shape=(n, n)))


def planar_edges(n, rng):
    triangles = Delaunay(rng.random((n, 2))).simplices
    return triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()


def planar(n, rng):
    return from_edges(n, *planar_edges(n, rng), rng)


def laplacian(n, rng):
    """D − W of a planar graph, which is singular."""
    W = sp.coo_array(planar(n, rng))
    W = sp.csc_array(((W.row != W.col) * 1.0, W.coords))
    return sp.csc_array(sp.diags_array(W.sum(axis=1)) - W)


def random_graph(n, degree, rng):
    return from_edges(n, *rng.integers(n, size=(2, int(n * degree / 2))), rng)


def dense(n, rng):
    A = rng.standard_normal((n, n))
    return A @ A.T / max(n, 1) + np.eye(n)


def with_dense_rows(Q, count, rng):
    X = sp.hstack([rng.standard_normal((Q.shape[0], count)), sp.eye_array(Q.shape[0])])
    return sp.csc_array(sp.block_diag([np.eye(count), Q]) + X.T @ X)


KINDS = {
    "empty": lambda rng: sp.csc_array((0, 0)),
    "scalar": lambda rng: sp.csc_array([[2.5]]),
    "diagonal": lambda rng: from_edges(23, [], [], rng),
    "path": lambda rng: from_edges(70, range(69), range(1, 70), rng),
    "star": lambda rng: from_edges(300, [7] * 300, range(300), rng),
    "disconnected": lambda rng: sp.block_diag(
        [planar(30, rng), sp.eye_array(3), planar(9, rng), dense(6, rng)], format="csc"
    ),
    "planar": lambda rng: planar(400, rng),
    "blocks": lambda rng: sp.kron(planar(90, rng), dense(3, rng), format="csc"),
    "dense rows": lambda rng: with_dense_rows(planar(300, rng), 3, rng),
    "heavy fill": lambda rng: random_graph(700, 12, rng),
    "full": lambda rng: sp.csc_array(dense(45, rng)),
}


def assert_close(actual, expected, tolerance=1e-11):
    """Equal, relative to the largest entry."""
    assert np.shape(actual) == np.shape(expected)
    scale = np.abs(expected).max(initial=0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale)


def check_factor(F, Q, rng, tolerance=1e-11):
    """Everything that every kind of factor answers, against the dense matrix Q."""
    n, inverse = len(Q), np.linalg.inv(Q)
    assert F.shape == Q.shape
    np.testing.assert_allclose(F.logdet(), np.linalg.slogdet(Q)[1], rtol=tolerance, atol=tolerance)
    assert_close(F.variances(), np.diag(inverse), tolerance)
    selected = F.selected_inverse()
    if sp.issparse(selected):
        selected = selected.tocoo()
        stored = np.zeros(Q.shape, dtype=bool)
        stored[selected.coords] = True
        assert stored[Q != 0].all()
        assert_close(selected.data, inverse[selected.coords], tolerance)
    else:
        assert_close(selected, inverse, tolerance)
    for shape, order in [
        ((n,), "C"),
        ((n, 1), "C"),
        ((n, 3), "F"),
        ((n, 7), "C"),
        ((n, 26), "F"),
        ((n, 0), "C"),
    ]:
        b = np.asarray(rng.standard_normal(shape), order=order)
        assert_close(F.solve(b), inverse @ b, tolerance)
        assert_close(F.solve_root_t(F.solve_root(b)), inverse @ b, tolerance)
        assert_close(F.root_dot(F.root_t_dot(b)), Q @ b, tolerance)
        assert_close(F.root_dot(F.solve_root(b)), b, tolerance)
        assert_close(b.T @ F.root_dot(b), F.root_t_dot(b).T @ b, 100 * tolerance)
