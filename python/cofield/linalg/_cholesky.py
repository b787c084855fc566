"""The entry points, which pick the kind of factor."""

import operator
from functools import partial
from typing import Any, Literal

import scipy.sparse as sp

from cofield import _core
from cofield.linalg._errors import NotPositiveDefiniteError
from cofield.linalg._factor import Factor
from cofield.linalg._kronecker import Kronecker, KroneckerFactor
from cofield.linalg._native import DenseFactor, SparseFactor

Triangle = Literal["lower", "upper"] | None


def cholesky(Q: Any, *, triangle: Triangle = None, reuse: bool = False, overwrite: bool = False) -> Factor:
    """Q = R Rᵀ, for a SciPy sparse matrix or array, a dense array or a `Kronecker` product.

    Args:
        Q: a symmetric positive-definite matrix. It is never changed.
        triangle: read this triangle only, here and in `refactor`. By default both must agree to rounding.
        reuse: many refactorisations will follow, so search longer for a good ordering.

    Raises:
        NotPositiveDefiniteError: a pivot is negative, or zero to rounding.
        ValueError: Q is not square, symmetric or finite, or its index arrays are corrupt.
        MemoryError: the factor would not fit in memory.
    """
    if triangle not in (None, "lower", "upper"):
        raise ValueError(f'triangle must be "lower", "upper" or None, not {triangle!r}')
    if sp.issparse(Q):
        return SparseFactor(Q, triangle, "thorough" if reuse else "quick")
    if isinstance(Q, Kronecker):
        return KroneckerFactor(Q, partial(cholesky, triangle=triangle, reuse=reuse))
    return DenseFactor(Q, triangle)


def logdet(Q: Any, *, triangle: Triangle = None) -> float:
    """log |Q|, for anything that `cholesky` takes."""
    return cholesky(Q, triangle=triangle).logdet()


def is_positive_definite(Q: Any, *, triangle: Triangle = None) -> bool:
    """Whether xᵀ Q x > 0 beyond rounding for all x ≠ 0. An asymmetric or non-finite Q is refused."""
    try:
        cholesky(Q, triangle=triangle)
    except NotPositiveDefiniteError:
        return False
    return True


def set_threads(count: int | None) -> None:
    """Sets how many threads the core uses; None means one per core. Results do not depend on it."""
    if count is not None and operator.index(count) < 1:
        raise ValueError(f"the number of threads must be at least 1, or None for one per core, not {count}")
    _core.set_threads(count or 0)
