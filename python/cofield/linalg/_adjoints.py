"""Gradients through factors, inverses and log-determinants."""

import copy
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import lapack

import cofield._core as _core
from cofield._typing import Array, Mask
from cofield.linalg._constrained_factor import ConstrainedFactor
from cofield.linalg._precision import Pattern, Precision
from cofield.linalg._roots import Root


@cache
def _lower(size: int) -> Mask:
    return np.tri(size, dtype=bool)


def lower_part(product: Array) -> Array:
    """The symmetric matrices that have half of these lower triangles on either side."""
    size = product.shape[-1]
    return (
        np.where(_lower(size) if size < 400 else np.tri(size, dtype=bool), product, product.swapaxes(-1, -2))
        / 2
    )


def cholesky_adjoint(root: Array, adjoint: Array) -> Array:
    """That of L Lᵀ from that of L, since dL = L Φ(L⁻¹ dC L⁻ᵀ). A column of zeros stays so."""
    if not (pivots := root.diagonal()).all():
        root, adjoint = root + np.diag(pivots == 0), adjoint * (pivots != 0)
    inverse = lapack.dtrtri(root, lower=1)[0]
    return inverse.T.dot(lower_part(root.T.dot(adjoint))).dot(inverse)


def inverse_adjoint(inverse: Array, in_inverse: Array, in_logdet: float) -> Array:
    """That of a symmetric C from those of C⁻¹ and log|C|."""
    adjoint = in_logdet * inverse - inverse.dot(in_inverse).dot(inverse)
    return (adjoint + adjoint.T) / 2


def root_adjoint(root: Root, z: Array, slope: Array) -> Array:
    """The adjoint of C = R Rᵀ from that of R z. Both `z` and `slope` are (n, k)."""
    if root.spectrum is None:
        half = root.factor.solve_root_t(lower_part(root.t_dot(slope) @ z.T))
        return np.ascontiguousarray(root.factor.solve_root_t(half.T))
    # For the symmetric root, R dR + dR R = dC, which is diagonal in the eigenvectors.
    roots, vectors = root.spectrum
    a, b = vectors.T @ slope, vectors.T @ z
    inside = vectors @ (a @ b.T / np.add.outer(roots, roots)) @ vectors.T
    scaled = vectors / roots
    adjoint = inside + scaled @ a @ (z - vectors @ b).T + (slope - vectors @ a) @ (scaled @ b).T
    return (adjoint + adjoint.T) / 2


def sampled_product(left: Array, right: Array, pattern: Pattern) -> Array:
    """The entries of left rightᵀ on a pattern."""
    if len(left) * len(right) <= 4 * len(pattern.rows):
        return (left @ right.T)[pattern.rows, pattern.columns]
    rows = np.ascontiguousarray(left)
    return _core.sampled_product(
        rows, rows if right is left else np.ascontiguousarray(right), *pattern.compact
    )


class Moments:
    """Entries of S Sᵀ + U diag(signs) Uᵀ, for a sparse factor S, on patterns within the factor's own."""

    def __init__(self, root: ConstrainedFactor, entries: Array | None = None) -> None:
        """At first there is no U. Any `entries` take the place of those of S Sᵀ."""
        self.assembly, self.inverse = root.assembly, root.covariances() if entries is None else entries
        self.columns, self.signs = np.empty((self.assembly.size, 0)), np.empty(0)
        self._entries: dict[Pattern, Array] = {}

    def plus(self, columns: Array, signs: Array) -> "Moments":
        """With more columns in U. The selected inverse is shared."""
        more = copy.copy(self)
        more.columns = np.ascontiguousarray(np.hstack([self.columns, columns]))
        more.signs, more._entries = np.append(self.signs, signs), {}
        return more

    def on(self, pattern: Pattern) -> Array:
        if pattern not in self._entries:
            self._entries[pattern] = _core.second_moments(
                self.inverse, self.assembly.places(pattern), *pattern.compact, self.columns, self.signs
            )
        return self._entries[pattern]


def logdet_stand_in(precision: Precision) -> Callable[[Precision], float]:
    """log|Q| itself where the field knows it, and otherwise tr(Q₀⁻¹ Q)."""
    if precision.logdet is not None:
        return lambda moved: moved.logdet or 0.0
    moments = Moments(ConstrainedFactor.of(precision))
    return lambda moved: float(moments.on(moved.pattern).dot(moved.values))
