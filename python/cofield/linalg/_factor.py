"""What every factor can do, in terms of a few operations that each kind supplies."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from cofield._core import Operation
from cofield._typing import Array, Matrix, MatrixLike, Seed
from cofield.linalg._constrained import Constrained
from cofield.linalg._input import right_hand_side


class Factor(ABC):
    """Q = R Rᵀ for a positive-definite Q, as `cholesky` returns it.

    R is triangular up to an ordering that never shows: every argument and result is in the caller's order.
    """

    _n: int

    @property
    def shape(self) -> tuple[int, int]:
        return (self._n, self._n)

    @property
    def rank(self) -> int:
        """n, less the dimension of the null space of a semidefinite matrix."""
        return self._n

    def _project(self, x: Array) -> Array:
        """The part of a vector, or of each column, that is orthogonal to the null space."""
        return x

    @abstractmethod
    def _apply(self, operation: Operation, x: Array) -> Array:
        """The operation on a contiguous vector or (n, k) array, which it may overwrite."""

    def _apply_to_copy(self, operation: Operation, b: ArrayLike) -> Array:
        return self._apply(operation, right_hand_side(b, self._n))

    @abstractmethod
    def logdet(self) -> float:
        """log |Q|."""

    @abstractmethod
    def variances(self) -> Array:
        """diag(Q⁻¹)."""

    @abstractmethod
    def selected_inverse(self) -> Matrix:
        """Q⁻¹ on the pattern of Q: a sparse array for a sparse Q, the whole inverse for a dense one."""

    @abstractmethod
    def refactor(self, Q: Any) -> None:
        """Factors another matrix in place. Its pattern must be the first one's, or a subset of it.

        After a failure the factor refuses every question until a `refactor` succeeds.
        """

    def refactor_values(self, data: Array) -> None:
        """`refactor` from the `.data` of the canonical CSC matrix first given, taking symmetry on trust."""
        raise TypeError("only the factor of a sparse matrix has refactor_values; use refactor")

    def logdet_gradient(self) -> Matrix:
        """∂ log |Q| / ∂ Qᵢⱼ for each stored entry, laid out as Q was.

        It is Q⁻¹ on the pattern, except that an entry which also stands for its mirror counts twice.
        """
        return self.selected_inverse()

    def solve(self, b: ArrayLike) -> Array:
        """Q⁻¹ b, for a vector or an (n, k) array."""
        return self._apply_to_copy(Operation.Solve, b)

    def solve_root(self, b: ArrayLike) -> Array:
        """R⁻¹ b, whose squared length is bᵀ Q⁻¹ b."""
        return self._apply_to_copy(Operation.SolveRoot, b)

    def solve_root_t(self, z: ArrayLike) -> Array:
        """R⁻ᵀ z: a draw from N(0, Q⁻¹) if z is white noise."""
        return self._apply_to_copy(Operation.SolveRootT, z)

    def root_dot(self, z: ArrayLike) -> Array:
        """R z: a draw from N(0, Q) if z is white noise."""
        return self._apply_to_copy(Operation.RootDot, z)

    def root_t_dot(self, x: ArrayLike) -> Array:
        """Rᵀ x, whose squared length is xᵀ Q x."""
        return self._apply_to_copy(Operation.RootTDot, x)

    def sample(
        self, size: int | tuple[int, ...] | None = None, rng: Seed = None, b: ArrayLike | None = None
    ) -> Array:
        """Draws from N(Q⁻¹ b, Q⁻¹), of shape (n,) or (size, n). Without `b` the mean is zero."""
        generator = rng if isinstance(rng, np.random.Generator) else np.random.default_rng(rng)
        if size is None:
            z = generator.standard_normal(self._n)
        else:
            z = generator.standard_normal((*size, self._n) if isinstance(size, tuple) else (size, self._n))
        if b is not None:
            if np.shape(b) != (self._n,):
                raise ValueError(f"b must have shape ({self._n},), not {np.shape(b)}")
            z += self.solve_root(b)
        if z.ndim == 1 or z.size == 0:
            return self._apply(Operation.SolveRootT, z) if z.size else z
        return self._apply(Operation.SolveRootT, z.reshape(-1, self._n).T).T.reshape(z.shape)

    def constrain(self, A: MatrixLike, e: ArrayLike = 0.0, *, b: ArrayLike | None = None) -> Constrained:
        """N(Q⁻¹ b, Q⁻¹) given A x = e, for k independent constraints: A is (k, n) or (n,).

        The result keeps a copy of the factor, so a later `refactor` does not change it.
        """
        own = self.copy()
        return Constrained(own, own._project, A, e, b)

    def copy(self) -> Self:
        """An independent factor that shares this one's analysis."""
        return copy.deepcopy(self)

    def __copy__(self) -> Self:
        return self.copy()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of a {self._n} × {self._n} matrix>"


Item = TypeVar("Item")


def unless_failed(part: Item | None) -> Item:
    """Factors made of parts drop them while refactoring, so that a failure leaves no stale answer."""
    if part is None:
        raise np.linalg.LinAlgError(
            "the factor holds no matrix, because the last refactor failed; refactor first"
        )
    return part
