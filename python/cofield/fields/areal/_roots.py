"""Square roots U(ρ)ᵀ U(ρ) = D − ρW, through which a non-separable MCAR ties its variables together."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from cofield._memory import require_memory
from cofield._typing import Array, Integers, Mask
from cofield.fields.areal._areas import Areas
from cofield.fields.areal._autoregression import Rho
from cofield.linalg._native import SparseFactor, root_entries

# Takes r to the columns U(ρ_j)ᵀ r_j and to the derivatives of r_j · U(ρ_j) x_j in ρ_j.
PullBack = Callable[[Array], tuple[Array, Array]]


class Roots(ABC):
    #: The positions at which U(ρ)ᵀ U(ρ') can be non-zero.
    rows: Integers
    columns: Integers
    areas: Areas

    @abstractmethod
    def apply(self, rho: Array, x: Array) -> tuple[Array, PullBack]:
        """The columns U(ρ_j) x_j, and the way back for a gradient."""

    @abstractmethod
    def products(self, rho: Array) -> Callable[[int, int], Array]:
        """The function that gives the entries of U(ρ_j)ᵀ U(ρ_k) at the positions."""

    def product_slopes(self, rho: Array, weights: Array) -> Array:
        """The derivatives of a weighted sum of those entries in two values of ρ; by default, differences."""

        def total(moved: Array) -> float:
            return float(weights.dot(self.products(moved)(0, 1)))

        slopes = Rho.of(self.areas, "p").gradient(total, rho)
        return np.zeros(2) if slopes is None else slopes


class SpectralRoots(Roots):
    """U(ρ) = P (I − ρ Δ)^½ Pᵀ D^½, where D^-½ W D^-½ = P Δ Pᵀ (Gelfand and Vounatsou 2003)."""

    def __init__(self, areas: Areas) -> None:
        graph, self.areas = areas.graph, areas
        require_memory(
            48 * graph.n**2,
            f"the spectral square root on {graph.n:,} areas",
            "CoregionalizedMCAR gives each variable its own rho and stays sparse",
        )
        scale = np.sqrt(areas.degrees + (1 - areas.active))
        self.values, vectors = np.linalg.eigh(graph.W.toarray() / scale / scale[:, None])
        self.values[graph.n - areas.constraints :] = 1
        self.basis = vectors * np.sqrt(areas.degrees)[:, None]
        self.positions = np.flatnonzero(graph.components == graph.components[:, None])
        self.rows, self.columns = np.divmod(self.positions, graph.n)

    def _gains(self, rho: Array) -> Array:
        return np.sqrt(np.maximum(1 - self.values[:, None] * rho, 0))

    def apply(self, rho: Array, x: Array) -> tuple[Array, PullBack]:
        # The leading P is the same for every variable, so it cancels.
        gains, modes = self._gains(rho), self.basis.T @ x

        def pull_back(r: Array) -> tuple[Array, Array]:
            slopes = np.divide(-self.values[:, None], 2 * gains, out=np.zeros_like(gains), where=gains > 0)
            return self.basis @ (gains * r), (r * slopes * modes).sum(axis=0)

        return gains * modes, pull_back

    def products(self, rho: Array) -> Callable[[int, int], Array]:
        halves = np.sqrt(self._gains(rho))

        def product(j: int, k: int) -> Array:
            half = self.basis * (halves[:, j] * halves[:, k])
            return half.dot(half.T).take(self.positions)

        return product

    def product_slopes(self, rho: Array, weights: Array) -> Array:
        matrix, gains = np.zeros(self.basis.shape), self._gains(rho)
        matrix.put(self.positions, weights)
        rates = np.divide(gains[:, ::-1], 2 * gains, out=np.zeros_like(gains), where=gains > 0)
        return -(np.einsum("ij,ij->j", self.basis, matrix @ self.basis) * self.values).dot(rates)


class CholeskyRoots(Roots):
    """U(ρ) is upper triangular with the areas sorted by id (Carlin and Banerjee 2003)."""

    def __init__(self, areas: Areas) -> None:
        graph, self.areas, self.terms = areas.graph, areas, areas.terms(1)
        order = np.argsort(graph._arguments()["ids"], kind="stable")
        backwards = order[::-1]
        lasts = backwards[np.unique(graph.components[backwards], return_index=True)[1]]
        #: The areas whose pivot is zero at ρ = 1.
        self.lasts = lasts[graph.degrees[lasts] > 0]
        self.template = SparseFactor(self._matrix(0.5)[0], None, order.astype(np.uint32))
        filled = self._root(0.5)
        filled.data[:] = 1
        self.rows, self.columns = (filled @ filled.T).tocoo().coords

    def _matrix(self, rho: float) -> tuple[sp.csc_array, Mask]:
        """D − ρW with its zero pivots made positive, and where those are."""
        raised = 1 - self.areas.active
        if rho == 1:
            raised[self.lasts] = self.areas.degrees[self.lasts]
        pattern, values = self.terms.pattern, self.terms.values(np.array([1, -rho]))
        return pattern.matrix(values + (pattern.rows == pattern.columns) * raised[pattern.rows]), raised > 0

    def _root(self, rho: float) -> sp.csr_array:
        """U(ρ)ᵀ."""
        matrix, singular = self._matrix(rho)
        factor = self.template.copy()
        factor.refactor_values(matrix.data)
        rows, columns, values = root_entries(factor)
        return sp.csr_array((values * ~singular[columns], (rows, columns)), shape=matrix.shape)

    def apply(self, rho: Array, x: Array) -> tuple[Array, PullBack]:
        roots = [self._root(entry) for entry in rho.tolist()]

        def pull_back(r: Array) -> tuple[Array, Array]:
            def slope(j: int) -> float:
                # A sparse factor's derivative has no closed form, so this is a central difference.
                def along(moved: float) -> float:
                    return x[:, j] @ (self._root(moved) @ r[:, j])

                return Rho.of(self.areas).gradient(along, float(rho[j])) or 0.0

            back = np.column_stack([root @ column for root, column in zip(roots, r.T, strict=True)])
            return back, np.array([slope(j) for j in range(len(rho))])

        return np.column_stack([column @ root for root, column in zip(roots, x.T, strict=True)]), pull_back

    def products(self, rho: Array) -> Callable[[int, int], Array]:
        roots = [self._root(entry) for entry in rho.tolist()]
        return lambda j, k: (roots[j] @ roots[k].T)[self.rows, self.columns]
