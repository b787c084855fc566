"""Factors under many sparse constraints, against dense algebra in a basis of the subspace."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import cofield as cf
from cofield._memo import Memo
from cofield.linalg._adjoints import Moments
from cofield.linalg._constrained_factor import ConstrainedFactor
from cofield.linalg._null_space import NullSpace, Subspace
from cofield.linalg._precision import Precision
from cofield.priors._coordinates import derivative


def walk(n, order=1):
    """A random walk's precision and null vectors."""
    differences = np.diff(np.eye(n), order, axis=0)
    return differences.T @ differences, np.vander(np.linspace(-1, 1, n), order)


def graph(n, rng):
    W = np.triu(rng.random((n, n)) < 3 / n, 1) + np.eye(n, k=1) * rng.uniform(0.5, 2, n)
    return np.diag((W + W.T).sum(axis=1)) - W - W.T, np.ones((n, 1))


def beside(*pieces):
    return tuple(scipy.linalg.block_diag(*each) for each in zip(*pieces, strict=True))


def product(outer, inner):
    (A, M), (B, N) = outer, inner
    free = np.delete(np.eye(len(B)), NullSpace(sp.csc_array(N)).pins, axis=1)
    return np.kron(A, B), np.hstack([np.kron(np.eye(len(A)), N), np.kron(M, free)])


def observed(prior, rng, coefficients=3):
    """With data on half of the nodes, and coefficients under a flat prior that join them all."""
    Q, N = prior
    Z = np.hstack([np.eye(len(Q)), np.ones((len(Q), 1)), rng.standard_normal((len(Q), coefficients - 1))])[
        ::2
    ]
    return np.pad(Q, (0, coefficients)) + Z.T @ Z, np.pad(N, ((0, coefficients), (0, 0)))


def mixed(prior, rng):
    """The same space in a basis that touches every node."""
    return prior[0], prior[1] @ rng.standard_normal((prior[1].shape[1],) * 2)


def islands(rng):
    return beside(*(graph(n, rng) for n in [2] * 30 + [3, 5, 9, 150]), (np.zeros((2, 2)), np.eye(2)))


CASES = {
    "two nodes": lambda rng: walk(2),
    "more pins than free nodes": lambda rng: walk(3, 2),
    "components and held nodes": islands,
    "components joined by coefficients": lambda rng: observed(
        beside(*(graph(n, rng) for n in range(2, 25))), rng
    ),
    "a dense basis over separate trees": lambda rng: mixed(
        beside(graph(40, rng), walk(30, 2), graph(5, rng)), rng
    ),
    "walk by graph": lambda rng: product(walk(7), beside(graph(30, rng), graph(2, rng), graph(4, rng))),
    "second order by graph": lambda rng: product(walk(6, 2), beside(graph(25, rng), graph(3, rng))),
    "observed product": lambda rng: observed(product(walk(9), graph(40, rng)), rng),
    "constraints on a proper field": lambda rng: (
        graph(60, rng)[0] + np.eye(60),
        rng.standard_normal((60, 9)),
    ),
}


def precision_of(P, N):
    return Precision.of(sp.csr_array(P), Memo(), null_space=None if N is None else NullSpace(sp.csc_array(N)))


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("case", CASES)
def test_against_a_basis_of_the_subspace(case, scale, rng):
    P, N = CASES[case](rng)
    free, identity = scipy.linalg.null_space(N.T), np.eye(len(P))
    covariance = free @ np.linalg.solve(free.T @ P @ free, free.T)
    precision = precision_of(scale * P, N)
    root = ConstrainedFactor.of(precision)
    assert root.logdet == pytest.approx(np.linalg.slogdet(scale * free.T @ P @ free)[1], abs=1e-8)

    def close(actual, expected):
        np.testing.assert_allclose(actual, expected, atol=1e-9 * max(abs(covariance).max(), 1), rtol=0)

    S = root.color(identity) * scale**0.5
    close(S @ S.T, covariance)
    close(root.whiten(identity) * scale**0.5, S.T)
    close(root.solve(identity) * scale, covariance)
    close(root.variances() * scale, covariance.diagonal())
    pattern = precision.pattern
    close(Moments(root).on(pattern) * scale, covariance[pattern.rows, pattern.columns])
    z = rng.standard_normal(len(P))
    close(root.color(z) * scale**0.5, S @ z)
    close(root.whiten(z) * scale**0.5, S.T @ z)
    close(root.solve(z) * scale, covariance @ z)
    idle = scipy.linalg.null_space(S, 1e-9)
    close(root.idle(z), idle @ (idle.T @ z))


def assert_adjoint_of_a_draw(P, N, rng):
    """Against differences along a change of every entry that keeps P definite."""
    change = rng.uniform(0.5, 1, len(P))
    change = P * (np.outer(change, change) + np.diag(rng.random(len(P)))) + np.diag(P.diagonal())
    (z, slope), precision = rng.standard_normal((2, len(P))), precision_of(P, N)
    root, pattern = ConstrainedFactor.of(precision), precision.pattern
    direction = change[pattern.rows, pattern.columns]

    def value(step):
        moved = ConstrainedFactor(root.assembly, [precision.values + step * direction])
        return slope @ moved.color(z) - moved.logdet / 2

    found = -Moments(root, root.draw_adjoint(z, slope)).on(pattern) @ direction / 2
    assert found == pytest.approx(derivative(value, 1e-7), rel=1e-5)
    np.testing.assert_allclose(
        root.draw_adjoint(z, 0 * z)[root.assembly.places(pattern)],
        Moments(root).on(pattern),
        rtol=1e-8,
        atol=1e-9,
    )


@pytest.mark.parametrize("case", CASES)
def test_the_adjoint_of_a_draw_under_constraints(case, rng):
    assert_adjoint_of_a_draw(*CASES[case](rng), rng)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(("size", "degree"), [(1, 0), (50, 1), (300, 3), (301, 8), (700, 30), (203, 400)])
def test_the_adjoint_of_a_draw_with_fronts_of_every_size(size, degree, threads, rng):
    lower = np.tril(rng.standard_normal((size, size)) * (rng.random((size, size)) < degree / size), -1)
    P = lower + lower.T
    try:
        cf.set_threads(threads)
        assert_adjoint_of_a_draw(P + np.diag(0.1 + abs(P).sum(axis=0)), None, rng)
    finally:
        cf.set_threads(None)


def test_a_precision_that_stays_singular_is_refused(rng):
    Q, N = beside(graph(20, rng), graph(20, rng))
    with pytest.raises(np.linalg.LinAlgError):
        ConstrainedFactor.of(precision_of(Q, N[:, :1]))
    # The pin makes this one definite, but the constraint does not.
    with pytest.raises(np.linalg.LinAlgError, match="singular even under"):
        ConstrainedFactor.of(precision_of(walk(20)[0], np.linspace(-1, 1, 20)[:, None]))


def test_threads_and_pickling_keep_every_bit(rng):
    A, B = (
        sp.csr_array(each) for each in (walk(12)[0] + np.eye(12), beside(graph(300, rng), graph(9, rng))[0])
    )
    N = sp.kron(sp.eye_array(12), scipy.linalg.block_diag(np.ones((300, 1)), np.ones((9, 1))))
    precision, z, results = precision_of(sp.kron(A, B), N), rng.standard_normal((12 * 309, 30)), []
    try:
        for threads in 1, 3:
            cf.set_threads(threads)
            root = ConstrainedFactor.of(precision)
            results.append((root.logdet, root.color(z), root.covariances()))
    finally:
        cf.set_threads(None)
    root.factor = pickle.loads(pickle.dumps(root.factor))
    results.append((root.logdet, root.color(z), root.covariances()))
    for other in results[1:]:
        np.testing.assert_equal(other, results[0])


def test_work_grows_in_proportion_to_the_components():
    def cycles(count):
        Q, N = (sp.kron(sp.eye_array(count), each, format="csr") for each in walk(3))
        Z = sp.hstack([sp.eye_array(3 * count), np.ones((3 * count, 1))])
        P, N = sp.block_diag([Q, [[0]]]) + Z.T @ Z, sp.vstack([N, sp.csr_array((1, count))])
        return ConstrainedFactor.of(precision_of(P, N)).assembly.work[0]

    assert cycles(20_000) < 11 * cycles(2_000)


def test_sparse_coordinates_are_the_dense_ones(rng):
    N = scipy.linalg.block_diag(*rng.standard_normal((150, 3, 1)), np.eye(2))
    space = NullSpace(sp.csc_array(N))
    sparse, dense = Subspace.of(space, len(N)), Subspace(space.spread, space.pins, space.zero_nodes)
    assert sp.issparse(sparse.reflectors)
    x = sparse.expand(v := rng.standard_normal(300))
    np.testing.assert_allclose(N.T @ x, 0, atol=1e-13)
    np.testing.assert_allclose(x, dense.expand(v), atol=1e-13)
    np.testing.assert_allclose(sparse.reduce(np.array([x, 2 * x])), [v, 2 * v], atol=1e-13)
