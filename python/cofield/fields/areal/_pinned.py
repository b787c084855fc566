"""M = (1 − ρ) C + ρ (D − W) for a diagonal C, factored in a way that stays accurate as ρ nears 1.

One area r of each component is set aside, which leaves a matrix M₀ that is definite even at ρ = 1. Because
M 1 = (1 − ρ) c, that area's pivot is (1 − ρ) (c_r + ρ w_rᵀ M₀⁻¹ c), in which nothing cancels.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp

from cofield._typing import Array, Numbers
from cofield.linalg import Factor, NotPositiveDefiniteError, cholesky
from cofield.space import Graph


class Pinned:
    """Islands are left out of every determinant: their entry is 1, or they are held at zero."""

    def __init__(self, graph: Graph, mass: Array) -> None:
        self.components, self.sizes = graph.components, np.bincount(graph.components)
        firsts = np.unique(graph.components, return_index=True)[1]
        self.pins = firsts[self.sizes > 1]
        self.pin_mass, self.pin_weights = mass[self.pins], graph.W[self.pins]
        self.free = np.ones(graph.n)
        self.free[firsts] = 0
        self.free_mass = self.free * mass
        # The areas set aside stay in the matrix, as rows of the identity.
        keep = sp.diags_array(self.free)
        self.lower = sp.csc_array(sp.eye_array(graph.n) - keep @ sp.tril(graph.W) @ keep)
        self.lower.eliminate_zeros()
        self.lower.sort_indices()
        self.diagonal, self.counts = self.lower.indptr[:-1], np.diff(self.lower.indptr)
        self.lower.data[self.diagonal] = self.free * graph.degrees + (1 - self.free)
        self._spare: list[Factor] = []

    @contextmanager
    def _factor(self, rho: Numbers, rest: Numbers) -> Iterator[Factor]:
        """The factor of M₀. Threads that ask at the same time get one each."""
        try:
            factor = self._spare.pop()
        except IndexError:
            identity = self.lower.copy()
            identity.data[:] = 0
            identity.data[self.diagonal] = 1
            factor = cholesky(identity, triangle="lower")
        data = self.lower.data * (np.repeat(rho, self.counts) if np.ndim(rho) else rho)
        data[self.diagonal] = self.free * data[self.diagonal] + rest * self.free_mass + (1 - self.free)
        try:
            factor.refactor_values(data)
            yield factor
        finally:
            self._spare.append(factor)

    def logdet(self, rho: Any, rest: Any) -> float:
        """log|M|, given ρ and 1 − ρ as numbers, or for each area and constant within components."""
        with self._factor(rho, rest) as factor:
            logdet, solved = factor.logdet(), factor.solve(self.free_mass)
        if np.ndim(rho):
            rho, rest = rho[self.pins], rest[self.pins]
        pivots = rest * (self.pin_mass + rho * (self.pin_weights @ solved))
        if (pivots <= 0).any():
            raise NotPositiveDefiniteError(int(self.pins[pivots.argmin()]))
        return logdet + float(np.log(pivots).sum())

    def intrinsic_logdet(self) -> float:
        """The log of the product of the non-zero eigenvalues of D − W, by the matrix-tree theorem."""
        with self._factor(1.0, 0.0) as factor:
            return factor.logdet() + float(np.log(self.sizes).sum())

    def intrinsic_variances(self) -> Array:
        """The diagonal of (D − W)⁺ = P M₀⁻¹ P, where P takes out each component's mean."""
        with self._factor(1.0, 0.0) as factor:
            variances, sums = self.free * factor.variances(), factor.solve(self.free)
        means = np.bincount(self.components, sums) / self.sizes**2
        return variances - 2 * sums / self.sizes[self.components] + means[self.components]
