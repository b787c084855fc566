"""The parameter B of a coregionalized MCAR: a symmetric matrix whose eigenvalues are valid values of ρ."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement
from typing import Any, Literal

import numpy as np
from scipy.linalg import lapack
from scipy.special import multigammaln, ndtr, ndtri

from cofield._typing import Array, Numbers, Parameter
from cofield.fields.areal._areas import Areas
from cofield.fields.areal._autoregression import Rho
from cofield.fields.parameters._domains import Domain, as_numbers, is_estimated
from cofield.fields.parameters._scales import Scales
from cofield.priors import Flat, Prior, Uniform
from cofield.priors._base import describe
from cofield.priors._coordinates import LOG_ROOT_TWO_PI, Coordinates, derivative, normal_cdf

Structure = Literal["scalar", "diagonal", "full"] | None


def spectrum(B: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of a small symmetric matrix: exactly, if it is diagonal."""
    if np.count_nonzero(B) == np.count_nonzero(B.diagonal()):
        return B.diagonal(), np.eye(len(B))
    values, vectors, failed = lapack.dsyev(B)
    if failed:
        raise np.linalg.LinAlgError("B has no eigendecomposition")
    return values, vectors


def _log_mean_density(low: float, high: float) -> float:
    """log((Φ(high) − Φ(low)) / (high − low)), without cancellation."""
    middle, width = abs(low + high) / 2, abs(high - low)
    if width < 1e-3:
        return -middle * middle / 2 - LOG_ROOT_TWO_PI + (middle * middle - 1) * width * width / 24
    return math.log((normal_cdf(width / 2 - middle) - normal_cdf(-width / 2 - middle)) / width)


class UniformSpectrum(Coordinates):
    """B uniform over the symmetric matrices with every eigenvalue between two bounds.

    The coordinates are the lower triangle of a symmetric S, and B = lower I + (upper − lower) Φ(S), where Φ
    acts on the eigenvalues. Unlike angles and eigenvalues, they stay smooth where two eigenvalues meet.
    """

    def __init__(self, p: int, lower: float, upper: float) -> None:
        self.p, self.lower, self.width, self.size = p, lower, upper - lower, p * (p + 1) // 2
        self.triangle = np.tril_indices(p)
        self.entries = np.zeros((p, p), dtype=int)
        self.entries[self.triangle] = self.entries.T[self.triangle] = np.arange(self.size)
        # The volume of 0 < B < I is a multivariate beta function.
        self.log_volume = float(2 * multigammaln((p + 1) / 2, p) - multigammaln(p + 1, p))

    def constrain(self, u: Array) -> tuple[Array, float]:
        values, vectors = spectrum(u[self.entries])
        listed = values.tolist()
        # Further out, an eigenvalue of B would be within rounding of its bound.
        if not max(map(abs, listed)) < 7.5:
            return self.centre(), -math.inf
        jacobian = -float(values.dot(values)) / 2 - self.p * LOG_ROOT_TWO_PI
        jacobian += sum(_log_mean_density(*pair) for pair in combinations(listed, 2))
        B = (vectors * (self.lower + self.width * ndtr(values))).dot(vectors.T)
        return (B + B.T) / 2, jacobian - self.log_volume

    def pull_back(self, u: Array, gradient: Array) -> Array:
        """In the eigenvectors, Φ(S) has the divided differences of Φ as its gains (Daleckii and Krein)."""
        values, vectors = spectrum(u[self.entries])
        gaps, middles = np.subtract.outer(values, values), np.add.outer(values, values) / 2
        close, bells = np.abs(gaps) < 1e-4, np.exp(-(values**2) / 2 - LOG_ROOT_TWO_PI)
        gaps[close] = 1
        gains = np.where(
            close,
            np.exp(-(middles**2) / 2 - LOG_ROOT_TWO_PI),
            np.subtract.outer(ndtr(values), ndtr(values)) / gaps,
        )
        # The Jacobian is the product of the gains on and below the diagonal.
        rates = np.where(close, -middles / 2, (bells[:, None] / gains - 1) / gaps)
        rotated = self.width * gains * vectors.T.dot(gradient).dot(vectors) + np.diag(
            rates.sum(axis=1) - values / 2
        )
        return np.bincount(self.entries.ravel(), vectors.dot(rotated).dot(vectors.T).ravel()).astype(float)

    def unconstrain(self, value: Array) -> Array:
        values, vectors = spectrum(np.asarray(value, dtype=float))
        shares = (values - self.lower) / self.width
        if not ((shares > 0) & (shares < 1)).all():
            raise ValueError(
                f"B has the eigenvalues {describe(values)}, outside the prior's range "
                f"({self.lower:g}, {self.lower + self.width:g})"
            )
        return ((vectors * ndtri(shares)) @ vectors.T)[self.triangle]

    def draw(self, rng: np.random.Generator) -> Array:
        # For independent Wisharts with p + 1 degrees of freedom and X + Y = L Lᵀ, L⁻¹ X L⁻ᵀ is uniform.
        white = rng.standard_normal((self.p, 2 * self.p + 2))
        half = np.linalg.solve(np.linalg.cholesky(white @ white.T), white[:, : self.p + 1])
        return self.lower * np.eye(self.p) + self.width * half @ half.T

    def centre(self) -> Array:
        return (self.lower + self.width / 2) * np.eye(self.p)


def _is_matrix(value: Parameter) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 2


@dataclass(frozen=True)
class DependenceMatrix(Domain):
    """A number, a diagonal or a symmetric matrix. `structure` says which of them a prior stands for."""

    areas: Areas
    structure: Structure

    def _entries(self, value: Parameter) -> Rho:
        return Rho.of(self.areas, "p" if self.structure == "diagonal" and is_estimated(value) else "shared")

    def _is_full(self, value: Parameter) -> bool:
        return _is_matrix(value) or (self.structure == "full" and is_estimated(value))

    def check(self, label: str, value: Parameter) -> Parameter:
        listed = isinstance(value, list | tuple)
        estimated = any(entry is None or isinstance(entry, Prior) for entry in (value if listed else [value]))
        if not estimated and (numbers := as_numbers(label, value)).ndim > 1:
            value = self._check_matrix(label, numbers)
        else:
            value = self._entries(value).check(label, value)
        if self.structure == "full" and estimated:
            if value is not None and (not isinstance(value, Flat | Uniform) or np.ndim(sum(value.support))):
                raise ValueError(
                    f"{label} is a full matrix, so its prior is Uniform(lower, upper) for the range of its "
                    f"eigenvalues, or Flat() for the whole valid range, not {describe(value)}"
                )
        elif np.ndim(value) > {"scalar": 0, "diagonal": 1}.get(self.structure or "", 2):
            raise ValueError(f"{label} = {describe(value)} does not have structure={self.structure!r}")
        return value

    def _check_matrix(self, label: str, matrix: Array) -> Array:
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
            raise ValueError(
                f"{label} must be a number, a vector or a square matrix, not of shape {matrix.shape}"
            )
        if np.abs(matrix - matrix.T).max() > 1e-10:
            raise ValueError(f"{label} must be symmetric, not {describe(matrix)}")
        matrix = as_numbers(label, (matrix + matrix.T) / 2)
        values = spectrum(matrix)[0]
        Rho.of(self.areas, "p").check(f"an eigenvalue of {label}", values)
        if values.max() > 1 - 1e-14 and np.tril(matrix, -1).any():
            raise ValueError(f"{label} has an eigenvalue of 1, which only a diagonal B may have")
        return matrix

    def components(self, value: Parameter) -> int | None:
        return len(value) if isinstance(value, list | np.ndarray) else None

    def shape(self, value: Parameter, p: int) -> tuple[int, ...]:
        return (p, p) if self._is_full(value) else self._entries(value).shape(value, p)

    def complete(self, value: Parameter, scales: Scales) -> Parameter:
        return self._entries(value).complete(value, scales)

    def coordinates(self, value: Parameter, scales: Scales) -> Coordinates:
        if not self._is_full(value):
            return self._entries(value).coordinates(value, scales)
        low, high = value.support
        lower, upper = self._entries(value).limits(low)
        return UniformSpectrum(scales.p, max(low, lower), min(high, upper))

    def gradient(self, function: Callable[[Any], float], value: Any) -> Numbers | None:
        if not _is_matrix(value):
            return self._entries(value).gradient(function, value)
        values = spectrum(value)[0]
        lower, upper = self._entries(value).limits(values.min())
        room = min(values.min() - lower, upper - values.max())
        if not room:
            return None

        def partial(i: int, j: int) -> float:
            half = np.zeros_like(value)
            half[i, j] = 0.5
            return derivative(lambda step: function(value + step * (half + half.T)), 1e-3 * room)

        gradient = np.zeros_like(value)
        for i, j in combinations_with_replacement(range(len(value)), 2):
            gradient[i, j] = gradient[j, i] = partial(i, j)
        return gradient
