"""Kronecker products, factored through their factors and never formed."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from cofield._core import Operation
from cofield.linalg._errors import NotPositiveDefiniteError
from cofield.linalg._factor import Factor
from cofield.linalg._input import Array, columns_array, dense_matrix, right_hand_side, square_size


class Kronecker:
    """A ⊗ B ⊗ …, of square sparse or dense matrices, in the order of `numpy.kron`."""

    def __init__(self, *factors: Any) -> None:
        if not factors:
            raise ValueError("a Kronecker product needs at least one factor")
        matrices: list[Any] = []
        for factor in factors:
            if isinstance(factor, Kronecker):
                matrices += factor.factors
            else:
                matrices.append(columns_array(factor) if sp.issparse(factor) else dense_matrix(factor))
        self.factors = tuple(matrices)
        self._sizes = tuple(square_size(matrix.shape) for matrix in matrices)

    @property
    def shape(self) -> tuple[int, int]:
        n = math.prod(self._sizes)
        return (n, n)

    def __matmul__(self, x: ArrayLike) -> Array:
        maps = [matrix.__matmul__ for matrix in self.factors]
        return along_axes(maps, self._sizes, right_hand_side(x, self.shape[0]))

    def toarray(self) -> Array:
        """The product, formed."""
        return reduce(np.kron, [dense_matrix(matrix) for matrix in self.factors], np.ones((1, 1)))

    def __repr__(self) -> str:
        return f"<Kronecker product of sizes {self._sizes}>"


def along_axes(maps: list[Callable[[Array], Array]], sizes: tuple[int, ...], x: Array) -> Array:
    """(M₁ ⊗ M₂ ⊗ …) x, where each map multiplies a contiguous array, which it may overwrite, by its M."""
    if x.size == 0:
        return x
    result = x
    for multiply, size in zip(maps, sizes, strict=True):
        # Transposing sends the finished axis to the back, and brings the next to the front.
        result = multiply(np.ascontiguousarray(result).reshape(size, -1)).T
    return result.reshape(-1, len(x)).T.reshape(x.shape)


def kron(matrices: list[Any]) -> Any:
    """The formed product, sparse if any factor is, with stored zeros kept."""
    if not any(sp.issparse(matrix) for matrix in matrices):
        return reduce(np.kron, matrices)
    stored = [
        matrix
        if sp.issparse(matrix)
        else sp.coo_array((matrix.ravel(), np.indices(matrix.shape).reshape(2, -1)), matrix.shape)
        for matrix in matrices
    ]
    return sp.csc_array(reduce(partial(sp.kron, format="coo"), stored))


class KroneckerFactor(Factor):
    """A ⊗ B = (R_A ⊗ R_B)(R_A ⊗ R_B)ᵀ."""

    def __init__(self, Q: Kronecker, factorise: Callable[[Any], Factor]) -> None:
        self._n, self._sizes = Q.shape[0], Q._sizes
        self._factors: list[Factor] = []
        self._each_matrix(Q, lambda _, matrix: self._factors.append(factorise(matrix)))

    def refactor(self, Q: Any) -> None:
        self._valid = False
        if not isinstance(Q, Kronecker) or Q._sizes != self._sizes:
            raise ValueError(f"the new matrix must be a Kronecker product of sizes {self._sizes}")
        self._each_matrix(Q, lambda axis, matrix: self._factors[axis].refactor(matrix))

    def _each_matrix(self, Q: Kronecker, factorise: Callable[[int, Any], None]) -> None:
        # Signs cancel in pairs: (−A) ⊗ (−B) = A ⊗ B.
        negative = [matrix.shape[0] > 0 and matrix.diagonal()[0] < 0 for matrix in Q.factors]
        for axis, matrix in enumerate(Q.factors):
            try:
                factorise(axis, -matrix if negative[axis] and sum(negative) % 2 == 0 else matrix)
            except NotPositiveDefiniteError as error:
                raise NotPositiveDefiniteError(error.index * math.prod(self._sizes[axis + 1 :])) from None
        self._valid = True

    def _parts(self) -> list[Factor]:
        if not self._valid:
            raise np.linalg.LinAlgError("the last refactor failed; refactor with a valid matrix first")
        return self._factors

    def _apply(self, operation: Operation, x: Array) -> Array:
        return along_axes([partial(part._apply, operation) for part in self._parts()], self._sizes, x)

    def logdet(self) -> float:
        return sum(part.logdet() * (self._n // max(part._n, 1)) for part in self._parts())

    def variances(self) -> Array:
        return reduce(np.kron, [part.variances() for part in self._parts()])

    def selected_inverse(self) -> Any:
        return kron([part.selected_inverse() for part in self._parts()])
