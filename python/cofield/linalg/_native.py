"""Factors of sparse and dense matrices, which the Rust core holds."""

import copy
from abc import abstractmethod
from contextlib import suppress
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from cofield._core import Factor as CoreFactor
from cofield._core import Operation
from cofield._typing import Array, Indices, MatrixLike, Sparse
from cofield.linalg._errors import NotPositiveDefiniteError
from cofield.linalg._factor import Factor
from cofield.linalg._input import columns, columns_array, dense_matrix, mirrored, real_array, square_size

# Raise this when the analysis or the order of a factor's numbers changes, or old pickles would be misread.
_LAYOUT = 1


class NativeFactor(Factor):
    _native: CoreFactor
    _triangle: str | None

    def _apply(self, operation: Operation, x: Array) -> Array:
        self._native.apply(operation, x)
        return x

    def _apply_to_copy(self, operation: Operation, b: ArrayLike) -> Array:
        x = self._native.apply_to_vector(operation, b, self._n)
        return super()._apply_to_copy(operation, b) if x is None else x

    def logdet(self) -> float:
        return self._native.logdet()

    def variances(self) -> Array:
        return self._native.variances()

    def copy(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__, _native=self._native.copy())
        return twin

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self.copy()

    @abstractmethod
    def _recipe(self) -> tuple[np.ndarray, ...]:
        """The arguments from which `_analyse` rebuilds this factor's analysis."""

    @abstractmethod
    def _analyse(self, *recipe: np.ndarray) -> CoreFactor: ...

    def __getstate__(self) -> tuple[object, ...]:
        return _LAYOUT, self._n, self._triangle, self._recipe(), self._native.numbers()

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        layout, self._n, self._triangle, recipe, numbers = state
        if layout != _LAYOUT:
            raise ValueError("this factor was pickled by another version of cofield; factor the matrix again")
        self._native = self._analyse(*recipe)
        if numbers is not None:
            self._native.restore(real_array(numbers, "the factor"))

    def _check_size(self, shape: tuple[int, ...]) -> None:
        if square_size(shape) != self._n:
            raise ValueError(f"the factor has shape {self.shape} and the new matrix {shape}; call cholesky")


class DenseFactor(NativeFactor):
    def __init__(self, Q: MatrixLike, triangle: str | None) -> None:
        matrix = dense_matrix(Q)
        self._n, self._triangle = len(matrix), triangle
        self._native = CoreFactor.dense(self._n)
        self._factor(matrix)

    def refactor(self, Q: MatrixLike) -> None:
        try:
            matrix = dense_matrix(Q)
            self._check_size(matrix.shape)
        except Exception:
            self._native.invalidate()
            raise
        self._factor(matrix)

    def _recipe(self) -> tuple[np.ndarray, ...]:
        return ()

    def _analyse(self, *recipe: np.ndarray) -> CoreFactor:
        return CoreFactor.dense(self._n)

    def _factor(self, matrix: Array) -> None:
        self._native.refactor_dense(matrix if matrix.flags.forc else matrix.copy(), self._triangle)

    def selected_inverse(self) -> Array:
        return self._native.selected_inverse().reshape(self.shape)

    def logdet_gradient(self) -> Array:
        inverse = self.selected_inverse()
        if self._triangle is None:
            return inverse
        lower = np.tril(inverse) + np.tril(inverse, -1)
        return lower if self._triangle == "lower" else lower.T


class SparseFactor(NativeFactor):
    def __init__(self, Q: Sparse, triangle: str | None, ordering: str | NDArray[np.uint32]) -> None:
        self._n, self._triangle = square_size(Q.shape), triangle
        native = None
        if Q.format == "csc":
            # Canonical arrays need no conversion, and the core refuses any others.
            with suppress(TypeError, ValueError):
                native = CoreFactor.analyse(Q.indptr, Q.indices, triangle, ordering)
        if native is None or len(Q.indptr) != self._n + 1:
            Q = columns_array(Q)
            native = CoreFactor.analyse(Q.indptr, Q.indices, triangle, ordering)
        self._native = native
        self.refactor(Q)

    def refactor(self, Q: Any) -> None:
        try:
            if not self._refactor_directly(Q):
                matrix = Q if sp.issparse(Q) else sp.csc_array(dense_matrix(Q))
                self._check_size(matrix.shape)
                data, indices, indptr = columns(matrix)
                self._native.refactor_subset(indptr, indices, data)
        except Exception:
            self._native.invalidate()
            raise

    def _refactor_directly(self, Q: Any) -> bool:
        """Tells whether Q had the very same pattern, in arrays that needed no conversion."""
        layout = getattr(Q, "format", None)
        # The rows of a symmetric matrix are its columns.
        transposed = layout == "csr" and self._triangle is None
        if not (layout == "csc" or transposed) or Q.shape != (self._n, self._n):
            return False
        try:
            return self._native.refactor_if_same(Q.indptr, Q.indices, Q.data)
        except ValueError as error:
            if transposed and not isinstance(error, NotPositiveDefiniteError):
                return False  # The message would name the entry's mirror.
            raise

    def refactor_values(self, data: Array) -> None:
        if not self._native.refactor_values(data):
            self._native.invalidate()
            self._native.refactor_values(real_array(data, "data").flatten())

    def selected_inverse(self) -> sp.csc_array:
        return mirrored(self._on_pattern(self._native.selected_inverse()), self._triangle)

    def logdet_gradient(self) -> sp.csc_array:
        gradient = self._on_pattern(self._native.selected_inverse())
        if self._triangle is not None:
            gradient.data[gradient.indices != np.repeat(np.arange(self._n), np.diff(gradient.indptr))] *= 2
        return gradient

    def _recipe(self) -> tuple[np.ndarray, ...]:
        return *self._native.pattern(), self._native.order()

    def _analyse(self, *recipe: np.ndarray) -> CoreFactor:
        indptr, indices, order = recipe
        return CoreFactor.analyse(indptr, indices, self._triangle, order)

    def _on_pattern(self, data: Array) -> sp.csc_array:
        # SciPy's constructor takes longer than the inverse of a small matrix.
        matrix = copy.copy(self._empty)
        matrix.data, (matrix.indptr, matrix.indices) = data, self._native.pattern()
        return matrix

    @cached_property
    def _empty(self) -> sp.csc_array:
        return sp.csc_array(self.shape)


class BorderedFactor(SparseFactor):
    """Room for the factor of a lower triangle whose last 2 k rows hold k constraints; see `Assembly`.

    It has no numbers until it is refactored.
    """

    def __init__(self, indptr: Indices, indices: Indices, constraints: int, reuse: bool) -> None:
        self._n, self._triangle, self._constraints = len(indptr) - 1, "lower", constraints
        self._native = CoreFactor.analyse(
            indptr, indices, "lower", "thorough" if reuse else "quick", constraints
        )

    def _recipe(self) -> tuple[np.ndarray, ...]:
        return *super()._recipe(), np.array(self._constraints)

    def _analyse(self, *recipe: np.ndarray) -> CoreFactor:
        indptr, indices, order, self._constraints = *recipe[:3], int(recipe[3])
        return CoreFactor.analyse(indptr, indices, "lower", order, self._constraints)

    def inverse_entries(self) -> Array:
        """The inverse at each stored entry."""
        return self._native.selected_inverse()

    def draw_adjoint(self, z: Array, slope: Array) -> Array:
        """At each stored entry, the M for which d(slopeᵀ R⁻ᵀ z − log|Q| / 2) = −tr(M dQ) / 2."""
        return self._native.draw_adjoint(z, slope)


def check_symmetric(matrix: Array) -> None:
    """Refuses a dense matrix that is not symmetric and finite, by the factorisation's own rules."""
    with suppress(NotPositiveDefiniteError):
        DenseFactor(matrix, None)


def root_entries(factor: NativeFactor) -> tuple[Indices, Indices, Array]:
    """The rows, columns and values of R."""
    return factor._native.root()


def dense_root(factor: Factor) -> Array:
    """R, in Fortran's order."""
    assert isinstance(factor, NativeFactor)
    (rows, columns, values), matrix = root_entries(factor), np.zeros(factor.shape, order="F")
    matrix[rows, columns] = values
    return matrix


def work_of(factor: Factor) -> tuple[float, int]:
    """The predicted cycles of a factorisation, and the numbers that the factor holds."""
    assert isinstance(factor, NativeFactor)
    return factor._native.work()
