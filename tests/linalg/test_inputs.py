"""What callers bring: odd formats, bad values, corrupt indices and changed patterns."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import cofield as cf
from matrix_cases import assert_close, check_factor, dense, laplacian, planar

BOTH = pytest.mark.parametrize("form", [sp.csc_array, np.asarray])


def scrambled(Q):
    """Unsorted rows, each entry split in two, and a flag that wrongly says all is in order."""
    column = np.repeat(np.arange(Q.shape[0]), np.diff(Q.indptr))
    order = np.lexsort((np.random.default_rng(0).random(2 * Q.nnz), np.r_[column, column]))
    matrix = sp.csc_array(
        (np.r_[Q.data, Q.data][order] / 2, np.r_[Q.indices, Q.indices][order], 2 * Q.indptr)
    )
    matrix.has_canonical_format = True
    return matrix


def with_arrays(Q, change):
    matrix = Q.copy()
    matrix.data, matrix.indices, matrix.indptr = map(change, (matrix.data, matrix.indices, matrix.indptr))
    return matrix


def read_only(array):
    array.flags.writeable = False
    return array


def with_zero(Q, i, j):
    entries = Q.tocoo()
    return sp.coo_array((np.r_[entries.data, 0], (np.r_[entries.row, i], np.r_[entries.col, j])))


FORMS = {
    **{name: lambda Q, name=name: Q.asformat(name) for name in ("csr", "coo", "lil", "dok", "dia")},
    "bsr": lambda Q: Q.tobsr((2, 3)),
    "matrix": sp.csc_matrix,
    "scrambled": scrambled,
    "scrambled csr": lambda Q: scrambled(Q).T,
    "integer": lambda Q: Q.astype(np.int8),
    "float32": lambda Q: Q.astype(np.float32),
    "int64 indices": lambda Q: with_arrays(Q, lambda a: a if a.dtype == float else a.astype(np.int64)),
    "strided": lambda Q: with_arrays(Q, lambda a: np.repeat(a, 2)[::2]),
    "big-endian": lambda Q: with_arrays(Q, lambda a: a.astype(a.dtype.newbyteorder())),
    "read-only": lambda Q: with_arrays(Q, read_only),
    "one-sided zero": lambda Q: with_zero(Q, *np.argwhere(Q.toarray() == 0)[0]),
    "dense list": lambda Q: Q.toarray().astype(int).tolist(),
    "dense strided": lambda Q: np.repeat(Q.toarray(), 2, axis=1)[:, ::2],
    "dense read-only": lambda Q: read_only(Q.toarray(order="F")),
}


def snapshot(matrix):
    names = [name for name in ("data", "indices", "indptr") if sp.issparse(matrix) and hasattr(matrix, name)]
    return [repr(np.asarray(getattr(matrix, name)).tolist()) for name in names] or repr(matrix)


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_factor_and_is_left_alone(name, rng):
    Q = sp.csc_array(laplacian(18, rng) + sp.eye_array(18))
    matrix = FORMS[name](Q)
    before = snapshot(matrix)
    F = cf.cholesky(matrix)
    check_factor(F, Q.toarray(), rng)
    F.refactor(2 * Q)
    F.refactor(matrix)
    check_factor(F, Q.toarray(), rng)
    assert snapshot(matrix) == before


def test_right_hand_sides(rng):
    Q = planar(12, rng)
    F, B = cf.cholesky(Q), rng.integers(9, size=(12, 6))
    for b in B, B.tolist(), B[:, 0], read_only(1.0 * B)[::-1, ::2], np.broadcast_to(1.0, (12, 3)):
        assert_close(Q @ F.solve(b), np.asarray(b))
    assert_close(Q @ F.solve(sp.csr_array(B)), B)
    for b in np.ones(11), np.ones((6, 12)), np.ones((12, 2, 2)), 1.0:
        with pytest.raises(ValueError, match="shape"):
            F.solve(b)
    with pytest.raises(TypeError, match="real"):
        F.solve(1j * B)


@BOTH
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("where", [[(3, 3)], [(5, 2)], [(2, 5)], [(2, 5), (5, 2)]])
def test_values_that_are_not_finite_are_named(form, value, where, rng):
    Q = dense(9, rng)
    for cell in where:
        Q[cell] = value
    with pytest.raises(ValueError, match=r"finite, but entry \((3, 3|5, 2|2, 5)\)"):
        cf.is_positive_definite(form(Q))


@BOTH
def test_asymmetry_is_named_unless_it_is_rounding(form, rng):
    Q = dense(9, rng)
    assert cf.is_positive_definite(form(Q * (1 + 1e-14 * rng.random((9, 9)))))
    for half in np.tril(Q), np.triu(Q):
        with pytest.raises(ValueError, match=r"not symmetric.*triangle="):
            cf.cholesky(form(half))
    Q[6, 1] += 1e-7
    with pytest.raises(ValueError, match=r"entry \(6, 1\)"):
        cf.cholesky(form(1e-20 * Q))


def test_naming_the_empty_triangle_is_refused(rng):
    with pytest.raises(ValueError, match="outside the triangle"):
        cf.cholesky(sp.triu(planar(9, rng)), triangle="lower")


@BOTH
def test_shapes_and_types(form):
    with pytest.raises(ValueError, match="square"):
        cf.cholesky(form(np.ones((2, 3))))
    with pytest.raises(TypeError, match="real"):
        cf.cholesky(form(np.eye(2, dtype=complex)))
    with pytest.raises(ValueError, match="triangle"):
        cf.cholesky(form(np.eye(2)), triangle="L")


@settings(max_examples=400)
@given(st.data(), st.sampled_from(["csc", "csr", "coo", "bsr"]), st.sampled_from([np.int32, np.int64]))
def test_corrupt_indices_are_refused_or_read_as_what_they_say(data, layout, dtype):
    Q = sp.csc_array(np.diag([9.0] * 6) + np.eye(6, k=2) + np.eye(6, k=-2))
    F, matrix = cf.cholesky(Q), Q.asformat(layout, copy=True)
    names = ("row", "col") if layout == "coo" else ("indices", "indptr")
    arrays = [getattr(matrix, name).astype(dtype) for name in names]
    limits = np.iinfo(dtype)
    which, position = data.draw(st.integers(0, 1)), data.draw(st.integers(0, 20))
    if data.draw(st.booleans()):
        value = data.draw(st.integers(-2, 16) | st.integers(limits.min, limits.max))
        arrays[which][position % len(arrays[which])] = value
    else:
        arrays[which] = np.resize(arrays[which], position)
    if layout == "coo":
        matrix.coords = tuple(arrays)
    else:
        matrix.indices, matrix.indptr = arrays
    for factorise in cf.logdet, lambda A: F.refactor(A) or F.logdet():
        try:
            value = factorise(matrix)
        except ValueError:
            continue
        assert value == pytest.approx(np.linalg.slogdet(matrix.toarray())[1])


def test_refactor_takes_a_subset_of_the_pattern_and_nothing_more(rng):
    Q = planar(30, rng)
    i, j = np.argwhere(Q.toarray() == 0)[0]
    wider = Q + sp.coo_array(([0.01, 0.01], ([i, j], [j, i])), shape=Q.shape)
    F = cf.cholesky(Q)
    for subset in sp.diags_array(Q.diagonal()), Q.toarray():
        F.refactor(subset)
        check_factor(F, sp.coo_array(subset).toarray(), rng)
    for other in wider, with_zero(Q, i, j):
        with pytest.raises(ValueError, match=rf"pattern has changed: entry \(({i}, {j}|{j}, {i})\)"):
            F.refactor(other)
    F = cf.cholesky(with_zero(with_zero(Q, i, j), j, i))
    F.refactor(wider)
    check_factor(F, wider.toarray(), rng)


@pytest.mark.parametrize(
    "form",
    [sp.csc_array, np.asarray, lambda Q: cf.Kronecker(np.eye(1), Q), lambda Q: cf.Kronecker(Q, shift=0)],
)
@pytest.mark.parametrize("spoil", [np.negative, np.tril, lambda Q: Q * np.nan, lambda Q: Q[1:, 1:]])
def test_a_failed_refactor_leaves_no_stale_answer(form, spoil, rng):
    Q = planar(14, rng).toarray()
    F = cf.cholesky(form(Q))
    with pytest.raises(ValueError):
        F.refactor(form(spoil(Q)))
    for ask in F.logdet, F.variances, F.selected_inverse, F.sample, F.copy().logdet, lambda: F.solve(Q):
        with pytest.raises(np.linalg.LinAlgError, match="refactor"):
            ask()
    F.refactor(form(2 * Q))
    check_factor(F, 2 * Q, rng)


def test_refactor_values(rng):
    Q = planar(14, rng)
    F = cf.cholesky(Q, reuse=True)
    F.refactor_values(list(3 * Q.data))
    check_factor(F, 3 * Q.toarray(), rng)
    for position in range(Q.nnz):
        with pytest.raises(ValueError, match="finite"):
            F.refactor_values(np.where(np.arange(Q.nnz) == position, np.nan, Q.data))
    with pytest.raises(ValueError, match=f"expected {Q.nnz} values"):
        F.refactor_values(Q.data[1:])
