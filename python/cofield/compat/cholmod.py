"""The interface of `sksparse.cholmod` 0.4 for real positive-definite matrices, on cofield's factorisation.

As there, only the lower triangle of A is read, and P A Pᵀ = L D Lᵀ with a unit-diagonal L unless a method
says that it uses the factor of P A Pᵀ = L Lᵀ.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from cofield._core import Factor as CoreFactor
from cofield._core import Operation
from cofield._typing import Array, Integers, Matrix, MatrixLike, Sparse
from cofield.linalg import NotPositiveDefiniteError
from cofield.linalg._input import columns_array, plus_diagonal, right_hand_side, square_size

__all__ = [
    "CholmodError",
    "CholmodGpuProblemError",
    "CholmodInvalidError",
    "CholmodNotInstalledError",
    "CholmodNotPositiveDefiniteError",
    "CholmodOutOfMemoryError",
    "CholmodTooLargeError",
    "CholmodTypeConversionWarning",
    "CholmodWarning",
    "Factor",
    "analyze",
    "analyze_AAt",
    "cholesky",
    "cholesky_AAt",
]

_MODES = ("auto", "simplicial", "supernodal")
_ORDERINGS = {
    "default": "quick",
    "best": "thorough",
    "natural": None,
    "amd": "degree",
    "colamd": "degree",
    "metis": "dissection",
    "nesdis": "dissection",
}


class CholmodError(Exception):
    """The base of every error raised here."""


class CholmodNotPositiveDefiniteError(CholmodError):
    """`column` is the failing column of P A Pᵀ, and `factor` the factor, which holds no numbers."""

    def __init__(self, message: str, column: int | None = None, factor: Factor | None = None) -> None:
        super().__init__(message)
        self.column, self.factor = column, factor


class CholmodInvalidError(CholmodError, ValueError):
    """The input was refused."""


class CholmodOutOfMemoryError(CholmodError, MemoryError):
    """The factor does not fit in memory."""


class CholmodTooLargeError(CholmodError):
    """Never raised; it is here for `except` clauses."""


class CholmodNotInstalledError(CholmodError):
    """Never raised; it is here for `except` clauses."""


class CholmodGpuProblemError(CholmodError):
    """Never raised; it is here for `except` clauses."""


class CholmodWarning(UserWarning):
    """Never issued; it is here for warning filters."""


class CholmodTypeConversionWarning(CholmodWarning):
    """Never issued, since every sparse format is accepted; it is here for warning filters."""


@contextmanager
def _translated_errors() -> Iterator[None]:
    try:
        yield
    except CholmodError:
        raise
    except MemoryError as error:
        raise CholmodOutOfMemoryError(str(error)) from None
    except (ValueError, TypeError) as error:
        raise CholmodInvalidError(str(error)) from None


def _sparse(A: Sparse) -> sp.csc_array:
    if not sp.issparse(A):
        raise TypeError(f"expected a SciPy sparse matrix, not {type(A).__name__}")
    return columns_array(A)


def _lower(A: Sparse) -> sp.csc_array:
    """The lower triangle, with the whole diagonal stored so that any `beta` fits the pattern."""
    n = square_size(np.shape(A))
    return plus_diagonal(sp.tril(_sparse(A)), np.arange(n), np.zeros(n))


def _lower_of_product(A: Sparse) -> sp.csc_array:
    """The lower triangle of A Aᵀ, with zeros stored where terms cancel."""
    matrix = _sparse(A)
    ones = sp.csc_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape)
    return _sum(_lower(matrix @ matrix.T), 0 * _lower(ones @ ones.T))


def _sum(A: sp.csc_array, B: sp.csc_array) -> sp.csc_array:
    """A + B on the union of their patterns."""
    a, b = A.tocoo(), B.tocoo()
    return sp.csc_array((np.r_[a.data, b.data], (np.r_[a.row, b.row], np.r_[a.col, b.col])), shape=A.shape)


class Factor:
    """An analysis and, once a `cholesky` method has run, a factorisation. The module's functions make one."""

    @_translated_errors()
    def __init__(self, lower: sp.csc_array, mode: str, ordering_method: str, use_long: bool | None) -> None:
        if mode not in _MODES:
            raise ValueError(f"unknown mode {mode!r}; choose from {', '.join(_MODES)}")
        if ordering_method not in _ORDERINGS:
            raise ValueError(
                f"unknown ordering method {ordering_method!r}; choose from {', '.join(_ORDERINGS)}"
            )
        natural = np.arange(lower.shape[0], dtype=np.uint32)
        self._analyse(lower, _ORDERINGS[ordering_method] or natural)
        order = natural if ordering_method == "natural" else self._native.order()
        self._order: Integers = order.astype(np.int64 if use_long else np.int32)

    def _analyse(self, lower: sp.csc_array, ordering: str | NDArray[np.uint32]) -> None:
        self._native = CoreFactor.analyse(lower.indptr, lower.indices, "lower", ordering)
        self._pattern = 0 * lower
        self._forget()

    def _forget(self) -> None:
        self._native.invalidate()
        self._matrix: sp.csc_array | None = None
        self._root: sp.csc_matrix | None = None

    def _factorise(self, lower: sp.csc_array, beta: float = 0) -> None:
        self._forget()
        if lower.shape != self._pattern.shape:
            raise ValueError(f"the factor has shape {self._pattern.shape} and the matrix {lower.shape}")
        if beta:
            lower = plus_diagonal(lower, self._order, np.full(len(self._order), beta))
        try:
            if not self._native.refactor_if_same(lower.indptr, lower.indices, lower.data):
                lower = _sum(lower, self._pattern)
                if lower.nnz > self._pattern.nnz:
                    self._analyse(lower, self._order.astype(np.uint32))
                self._native.refactor_values(lower.data)
        except NotPositiveDefiniteError as error:
            column = int(np.flatnonzero(self._order == error.index)[0])
            raise CholmodNotPositiveDefiniteError(str(error), column, self) from None
        self._matrix = lower

    @_translated_errors()
    def cholesky_inplace(self, A: Sparse, beta: float = 0) -> None:
        """Factors A + βI in this factor's order."""
        self._forget()
        self._factorise(_lower(A), beta)

    @_translated_errors()
    def cholesky_AAt_inplace(self, A: Sparse, beta: float = 0) -> None:
        """Factors A Aᵀ + βI in this factor's order."""
        self._forget()
        self._factorise(_lower_of_product(A), beta)

    def cholesky(self, A: Sparse, beta: float = 0) -> Factor:
        """A new factor of A + βI, in this factor's order."""
        factor = self.copy()
        factor.cholesky_inplace(A, beta)
        return factor

    def cholesky_AAt(self, A: Sparse, beta: float = 0) -> Factor:
        """A new factor of A Aᵀ + βI, in this factor's order."""
        factor = self.copy()
        factor.cholesky_AAt_inplace(A, beta)
        return factor

    @_translated_errors()
    def update_inplace(self, C: Sparse, subtract: bool = False) -> None:
        """A ← A ± C Cᵀ. It takes as long as a new factorisation."""
        if self._matrix is None:
            raise ValueError("the factor holds no matrix; call a cholesky method first")
        change = _lower_of_product(C)
        if change.shape != self._matrix.shape:
            raise ValueError(f"C must have {self._matrix.shape[0]} rows, not {change.shape[0]}")
        self._factorise(_sum(self._matrix, -change if subtract else change))

    @_translated_errors()
    def copy(self) -> Factor:
        """An independent factor."""
        twin = object.__new__(Factor)
        twin.__dict__.update(self.__dict__, _native=self._native.copy())
        return twin

    def __copy__(self) -> Factor:
        return self.copy()

    def __deepcopy__(self, memo: dict[int, object]) -> Factor:
        return self.copy()

    def P(self) -> Integers:
        """The permutation: P A Pᵀ is `A[P][:, P]`."""
        return self._order.copy()

    @_translated_errors()
    def _cholesky_factor(self) -> sp.csc_matrix:
        if self._root is None:
            rows, columns, values = self._native.root()
            rank = np.argsort(self._order)
            self._root = sp.csc_matrix((values, (rank[rows], rank[columns])), shape=self._pattern.shape)
        return self._root

    def L(self) -> sp.csc_matrix:
        """The L of P A Pᵀ = L Lᵀ."""
        return self._cholesky_factor().copy()

    def D(self) -> Array:
        """The diagonal of D."""
        return self._cholesky_factor().diagonal() ** 2

    def L_D(self) -> tuple[sp.csc_matrix, sp.dia_matrix]:
        """L and D, as sparse matrices."""
        unit = self.L()
        unit.data /= np.repeat(unit.diagonal(), np.diff(unit.indptr))
        return unit, sp.dia_matrix((self.D()[None], [0]), shape=unit.shape)

    def LD(self) -> sp.csc_matrix:
        """L, with D in place of its unit diagonal."""
        packed = self.L_D()[0]
        packed.setdiag(self.D())
        return packed

    @_translated_errors()
    def _map(self, b: MatrixLike, function: Callable[[Array], Array]) -> Matrix:
        """Applies a linear map, which may overwrite its argument, to dense or sparse columns."""
        n = len(self._order)
        if not sp.issparse(b):
            return function(right_hand_side(b, n))
        # A few columns at a time, since the result may be far sparser than a dense array.
        b, step = _sparse(b), max(1, 2**22 // max(n, 1))
        starts = range(0, max(b.shape[1], 1), step)
        pieces = [sp.csc_matrix(function(right_hand_side(b[:, j : j + step], n))) for j in starts]
        return sp.hstack(pieces, format="csc")

    def _apply(self, operation: Operation, x: Array) -> Array:
        self._native.apply(operation, x)
        return x

    def _unpermute(self, x: Array) -> Array:
        result = np.empty(x.shape)
        result[self._order] = x
        return result

    def _permuted(self, operation: Operation, b: MatrixLike, before: float = 0, after: float = 0) -> Matrix:
        """D^after · P · operation · Pᵀ · D^before · b."""

        def scaled(x: Array, power: float) -> Array:
            return (x.T * self.D() ** power).T if power else x

        return self._map(
            b,
            lambda x: scaled(self._apply(operation, self._unpermute(scaled(x, before)))[self._order], after),
        )

    def solve_A(self, b: MatrixLike) -> Matrix:
        """A⁻¹ b. Like every solve, it gives a sparse result for a sparse b."""
        return self._map(b, lambda x: self._apply(Operation.Solve, x))

    __call__ = solve_A

    def solve_LDLt(self, b: MatrixLike) -> Matrix:
        """(L D Lᵀ)⁻¹ b."""
        return self._permuted(Operation.Solve, b)

    def solve_LD(self, b: MatrixLike) -> Matrix:
        """(L D)⁻¹ b."""
        return self._permuted(Operation.SolveRoot, b, after=-0.5)

    def solve_DLt(self, b: MatrixLike) -> Matrix:
        """(D Lᵀ)⁻¹ b."""
        return self._permuted(Operation.SolveRootT, b, before=-0.5)

    def solve_L(self, b: MatrixLike, use_LDLt_decomposition: bool = True) -> Matrix:
        """L⁻¹ b, with the L of L D Lᵀ by default and that of L Lᵀ otherwise."""
        return self._permuted(Operation.SolveRoot, b, after=0.5 if use_LDLt_decomposition else 0)

    def solve_Lt(self, b: MatrixLike, use_LDLt_decomposition: bool = True) -> Matrix:
        """L⁻ᵀ b, with the L of L D Lᵀ by default and that of L Lᵀ otherwise."""
        return self._permuted(Operation.SolveRootT, b, before=0.5 if use_LDLt_decomposition else 0)

    def solve_D(self, b: MatrixLike) -> Matrix:
        """D⁻¹ b."""
        return self._map(b, lambda x: (x.T / self.D()).T)

    def apply_P(self, b: MatrixLike) -> Matrix:
        """P b."""
        return self._map(b, lambda x: x[self._order])

    def apply_Pt(self, b: MatrixLike) -> Matrix:
        """Pᵀ b."""
        return self._map(b, self._unpermute)

    @_translated_errors()
    def logdet(self) -> float:
        """log |A|."""
        return self._native.logdet()

    def slogdet(self) -> tuple[float, float]:
        """The sign of |A|, which is 1, and log |A|."""
        return 1.0, self.logdet()

    def det(self) -> float:
        """|A|."""
        return np.exp(self.logdet())

    def inv(self) -> sp.csc_matrix:
        """A⁻¹, as a sparse matrix."""
        return self(sp.eye_array(len(self._order), format="csc"))


@_translated_errors()
def analyze(
    A: Sparse, mode: str = "auto", ordering_method: str = "default", use_long: bool | None = None
) -> Factor:
    """The ordering and structure for A, with no numbers yet. `mode` is checked and has no effect."""
    return Factor(_lower(A), mode, ordering_method, use_long)


@_translated_errors()
def analyze_AAt(
    A: Sparse, mode: str = "auto", ordering_method: str = "default", use_long: bool | None = None
) -> Factor:
    """The ordering and structure for A Aᵀ, with no numbers yet."""
    return Factor(_lower_of_product(A), mode, ordering_method, use_long)


@_translated_errors()
def cholesky(
    A: Sparse,
    beta: float = 0,
    mode: str = "auto",
    ordering_method: str = "default",
    use_long: bool | None = None,
) -> Factor:
    """The factor of A + βI."""
    lower = _lower(A)
    factor = Factor(lower, mode, ordering_method, use_long)
    factor._factorise(lower, beta)
    return factor


@_translated_errors()
def cholesky_AAt(
    A: Sparse,
    beta: float = 0,
    mode: str = "auto",
    ordering_method: str = "default",
    use_long: bool | None = None,
) -> Factor:
    """The factor of A Aᵀ + βI."""
    return cholesky(_lower_of_product(A), beta, mode, ordering_method, use_long)
