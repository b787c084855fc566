"""Semidefinite matrices with a known null space, exactly.

Let N be an orthonormal basis of the null space and P = I − N Nᵀ. Adding c to the diagonal in k pinned rows S
gives a positive-definite Q̃ of the same pattern, with Q⁺ = P Q̃⁻¹ P and |Q̃| = |Q|₊ |N_S|² ∏ c.
"""

from collections.abc import Callable

import numpy as np

from cofield._core import Operation
from cofield._typing import Array, Matrix, MatrixLike
from cofield.linalg._basis import best_pins
from cofield.linalg._factor import Factor, unless_failed
from cofield.linalg._input import any_matrix, mirrored, plus_diagonal, square_size
from cofield.linalg._null_space import null_vectors, require_null_vectors


class SemidefiniteFactor(Factor):
    """Q⁺ stands for Q⁻¹ throughout, and R = Q P R̃⁻ᵀ."""

    def __init__(
        self,
        Q: MatrixLike,
        null_space: MatrixLike,
        triangle: str | None,
        factorise: Callable[[Matrix], Factor],
    ) -> None:
        matrix = any_matrix(Q)
        self._n, self._triangle = square_size(matrix.shape), triangle
        self._given, self._basis = null_vectors(null_space, self._n)
        self._pins = best_pins(self._basis)
        matrix, pinned = self._pin(matrix)
        self._pinned = factorise(pinned)
        self._matrix = matrix

    def refactor(self, Q: MatrixLike) -> None:
        self._matrix = None
        matrix = any_matrix(Q)
        if matrix.shape != self.shape:
            raise ValueError(
                f"the factor has shape {self.shape} and the new matrix {matrix.shape}; call cholesky"
            )
        matrix, pinned = self._pin(matrix)
        self._pinned.refactor(pinned)
        self._matrix = matrix

    def _pin(self, matrix: Matrix) -> tuple[Matrix, Matrix]:
        """Q and Q̃, having checked that Q N = 0."""
        matrix = mirrored(matrix, self._triangle).copy()
        require_null_vectors(matrix, self._given)
        diagonal = matrix.diagonal()[self._pins]
        self._weights = np.where(diagonal > 0, diagonal, 1.0)
        return matrix, plus_diagonal(matrix, self._pins, self._weights)

    @property
    def rank(self) -> int:
        return self._n - len(self._pins)

    def _project(self, x: Array) -> Array:
        return x - self._basis @ (self._basis.T @ x)

    def _apply(self, operation: Operation, x: Array) -> Array:
        matrix = unless_failed(self._matrix)
        if operation == Operation.RootDot:
            return matrix @ self._pinned.solve_root_t(x)
        if operation == Operation.RootTDot:
            return self._pinned.solve_root(matrix @ x)
        if operation == Operation.SolveRoot:
            return self._pinned.solve_root(self._project(x))
        if operation == Operation.SolveRootT:
            return self._project(self._pinned.solve_root_t(x))
        return self._project(self._pinned.solve(self._project(x)))

    def logdet(self) -> float:
        unless_failed(self._matrix)
        added = 2 * np.linalg.slogdet(self._basis[self._pins])[1] + np.log(self._weights).sum()
        return float(self._pinned.logdet() - added)

    def _correction(self) -> Array:
        """H such that Q⁺ = Q̃⁻¹ − N Hᵀ − H Nᵀ."""
        unless_failed(self._matrix)
        solved = self._pinned.solve(self._basis)
        return (solved + self._project(solved)) / 2

    def variances(self) -> Array:
        return np.maximum(self._pinned.variances() - 2 * (self._basis * self._correction()).sum(axis=1), 0)

    def selected_inverse(self) -> Matrix:
        correction, inverse = self._correction(), self._pinned.selected_inverse()
        if isinstance(inverse, np.ndarray):
            half = self._basis @ correction.T
            return inverse - (half + half.T)
        i, j = inverse.tocoo().coords
        for null, other in zip(self._basis.T, correction.T, strict=True):
            inverse.data -= null[i] * other[j] + other[i] * null[j]
        return inverse
