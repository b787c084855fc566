"""A Gaussian under exact linear constraints, by conditioning in the white coordinates z = Rᵀ x."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cofield._typing import Array, Seed
from cofield.linalg._input import finite_array

if TYPE_CHECKING:
    from cofield.linalg._factor import Factor

# How far a point may miss the constraints, relative to the size of the terms, and still count as on them.
SLACK = 1e-8


def orthonormal_basis(vectors: Array, lengths: Array, problem: str) -> tuple[Array, Array]:
    """The QR factors of columns that must be independent, beyond rounding relative to `lengths`."""
    basis, triangle = np.linalg.qr(vectors)
    pivots = np.zeros(vectors.shape[1])
    pivots[: len(triangle)] = np.abs(np.diag(triangle))
    dependent = np.flatnonzero(pivots <= 1e-10 * lengths)
    if len(dependent):
        raise ValueError(problem.format(dependent[0]))
    return basis, triangle


class Constrained:
    """N(Q⁻¹ b, Q⁻¹) given A x = e, as `Factor.constrain` returns it. `mean` is its mean."""

    def __init__(self, factor: Factor, A: Any, e: ArrayLike, b: ArrayLike | None) -> None:
        n = factor.shape[0]
        rows, target = np.atleast_2d(finite_array(A, "A")), finite_array(e, "e")
        if rows.ndim != 2 or rows.shape[1] != n:
            raise ValueError(f"A must have shape (k, {n}) or ({n},), not {np.shape(A)}")
        if target.shape not in ((), (len(rows),)):
            raise ValueError(f"e must be a number or have shape ({len(rows)},), not {target.shape}")
        if b is not None and np.shape(b) != (n,):
            raise ValueError(f"b must have shape ({n},), not {np.shape(b)}")

        # With orthonormal normals the constraints read Nᵀ x = offset, and the density needs no |A Aᵀ|.
        problem = "constraint {} is zero, or depends on the earlier ones or on the null space; leave it out"
        normals, triangle = orthonormal_basis(factor._project(rows.T), np.linalg.norm(rows, axis=1), problem)
        self._factor, self._normals = factor, normals
        self._offset = np.linalg.solve(triangle.T, np.broadcast_to(target, len(rows)))
        # R⁻¹ N = U S gives Nᵀ Q⁻¹ N = Sᵀ S, and the covariance Q⁻¹ − V Vᵀ with V = R⁻ᵀ U.
        white, root = np.linalg.qr(factor.solve_root(normals))
        self._removed = factor.solve_root_t(white)
        self._gain = np.linalg.solve(root, self._removed.T)
        logdet = factor.logdet() + 2 * np.log(np.abs(np.diag(root))).sum()
        self._log_constant = (logdet - (factor.rank - len(rows)) * np.log(2 * np.pi)) / 2
        self.mean: Array = self._correct(np.zeros(n) if b is None else factor.solve(b))

    def _correct(self, x: Array) -> Array:
        # The second round removes the rounding error of the first, which grows with Q's condition.
        for _ in range(2):
            x = x - (x @ self._normals - self._offset) @ self._gain
        return x

    def sample(self, size: int | tuple[int, ...] | None = None, rng: Seed = None) -> Array:
        """Draws of shape (n,) or (size, n), each of which meets the constraints."""
        return self._correct(self.mean + self._factor.sample(size, rng))

    def variances(self) -> Array:
        """diag(Q⁻¹ − Q⁻¹ Aᵀ (A Q⁻¹ Aᵀ)⁻¹ A Q⁻¹)."""
        return np.maximum(self._factor.variances() - (self._removed**2).sum(axis=1), 0)

    def logpdf(self, x: ArrayLike) -> Any:
        """The log-density of (n,) or (m, n) points, by volume within {x: A x = e}; −∞ outside it."""
        points = finite_array(x, "x")
        if points.ndim not in (1, 2) or points.shape[-1] != len(self.mean):
            raise ValueError(
                f"x must have shape {self.mean.shape} or (m, {len(self.mean)}), not {points.shape}"
            )
        residuals = (points - self.mean).T
        outside = residuals - self._factor._project(residuals) + self._normals @ (self._normals.T @ residuals)
        size = np.linalg.norm(points, axis=-1) + np.linalg.norm(self.mean)
        density = self._log_constant - (self._factor.root_t_dot(residuals) ** 2).sum(axis=0) / 2
        return np.where(np.linalg.norm(outside, axis=0) <= SLACK * size, density, -np.inf)[()]
