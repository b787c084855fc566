"""The scikit-sparse interface, against dense NumPy and side by side with the real package."""

import numpy as np
import pytest
import scipy.sparse as sp

from cofield.compat import cholmod
from matrix_cases import assert_close, planar

SOLVES = ["solve_A", "__call__", "solve_LDLt", "solve_LD", "solve_DLt", "solve_L", "solve_Lt", "solve_D"]


@pytest.fixture
def theirs():
    return pytest.importorskip("sksparse.cholmod", reason="scikit-sparse is not installed")


def matrix(A):
    A = sp.csc_matrix(A)
    return sp.csc_matrix((A.data, A.indices.astype(np.int32), A.indptr.astype(np.int32)), shape=A.shape)


def assert_same(ours, expected):
    assert sp.issparse(ours) == sp.issparse(expected)
    assert_close(*(x.toarray() if sp.issparse(x) else x for x in (ours, expected)))


def test_every_public_name_is_there(theirs):
    assert set(dir(theirs.Factor)) - set(dir(cholmod.Factor)) <= {
        name for name in dir(theirs.Factor) if name[0] == "_"
    }
    assert {name for name in dir(theirs) if name.lower().startswith(("chol", "analyze"))} <= set(
        cholmod.__all__
    )


@pytest.mark.parametrize("product", [False, True])
def test_side_by_side_in_the_natural_order(theirs, product, rng):
    # The upper triangle is junk, which both must ignore.
    A = (
        sp.random_array((30, 50), density=0.06, rng=rng)
        if product
        else planar(30, rng) + 9 * sp.eye_array(30, k=3)
    )
    name = "cholesky_AAt" if product else "cholesky"
    F, G = (
        getattr(module, name)(matrix(A), beta=0.7, ordering_method="natural") for module in (cholmod, theirs)
    )
    C = matrix(sp.random_array((30, 2), density=0.2, rng=rng))
    steps = [
        lambda factor: None,
        lambda factor: getattr(factor, f"{name}_inplace")(matrix(2 * A), beta=1),
        lambda factor: factor.update_inplace(C),
        lambda factor: factor.update_inplace(C / 2, subtract=True),
    ]
    for step in steps:
        step(F), step(G)
        for method in "P", "L", "D", "LD", "logdet", "det", "slogdet", "inv":
            assert_same(getattr(F, method)(), getattr(G, method)())
        for ours, expected in zip(F.L_D(), G.L_D(), strict=True):
            assert_same(ours, expected)
        for b in rng.standard_normal(30), rng.standard_normal((30, 1)), rng.standard_normal((30, 5)), C:
            for method in [*SOLVES, "apply_P", "apply_Pt"]:
                assert_same(getattr(F, method)(b), getattr(G, method)(b))
            for method in "solve_L", "solve_Lt":
                assert_same(getattr(F, method)(b, False), getattr(G, method)(b, use_LDLt_decomposition=False))


@pytest.mark.parametrize("ordering", ["default", "best", "natural", "amd", "colamd", "metis", "nesdis"])
def test_every_ordering_against_dense(ordering, rng):
    A, b = planar(260, rng), rng.standard_normal((260, 2))
    analysis = cholmod.analyze(A, ordering_method=ordering)
    F, P = analysis.cholesky(A), analysis.P()
    root = np.linalg.cholesky(A.toarray()[P][:, P])
    L, D = root / np.diag(root), np.diag(np.diag(root) ** 2)
    assert_close(F.L().toarray(), root)
    systems = [A.toarray(), A.toarray(), L @ D @ L.T, L @ D, D @ L.T, L, L.T, D]
    for method, system in zip(SOLVES, systems, strict=True):
        assert_close(system @ getattr(F, method)(b), b)
    assert_close(F.apply_P(b), b[P])
    assert_close(F.apply_Pt(b[P]), b)
    with pytest.raises(cholmod.CholmodError):
        analysis.logdet()


def test_terms_that_cancel_in_the_analysed_product():
    F = cholmod.analyze_AAt(sp.csc_array([[1.0, 1], [1, -1]])).cholesky_AAt(sp.csc_array([[1.0, 2], [3, 4]]))
    assert F.det() == pytest.approx(4)


def test_the_failing_column(theirs, rng):
    A = planar(20, rng).tolil()
    A[11, 11] = -1
    for module in cholmod, theirs:
        with pytest.raises(module.CholmodNotPositiveDefiniteError) as caught:
            module.cholesky(matrix(A), mode="supernodal")
        assert caught.value.factor.P()[caught.value.column] == 11


@pytest.mark.parametrize(
    "call",
    [
        lambda A: cholmod.cholesky(A[:5]),
        lambda A: cholmod.cholesky(1j * A),
        lambda A: cholmod.cholesky_AAt(1j * A),
        lambda A: cholmod.cholesky(-A, mode="simplicial"),
        lambda A: cholmod.cholesky(A.toarray()),
        lambda A: cholmod.cholesky(A, mode="fast"),
        lambda A: cholmod.cholesky(A, ordering_method="fast"),
        lambda A: cholmod.cholesky(A)(np.ones(3)),
        lambda A: cholmod.cholesky(A).cholesky(A[:5, :5]),
        lambda A: cholmod.cholesky(A).update_inplace(A[:5]),
        lambda A: cholmod.analyze(A).L(),
    ],
)
def test_what_is_not_supported_raises(call, rng):
    with pytest.raises(cholmod.CholmodError):
        call(planar(9, rng))
