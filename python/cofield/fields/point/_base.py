"""The base of fields on sites."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

import cofield._core as _core
from cofield._typing import Array
from cofield.fields.core._contract import Coregionalized, MarkovField
from cofield.fields.core._field import Field
from cofield.fields.core._kernels import Kernel
from cofield.fields.point import _markov
from cofield.linalg._precision import MarkovForm
from cofield.space._locations import Functionals, Locations


def require_kernel(owner: Field, kernel: object) -> None:
    if not isinstance(kernel, Kernel):
        raise TypeError(f"{type(owner).__name__} needs a correlation such as cf.Matern(), not {kernel!r}")


def require_spatial_kernel(owner: Field, kernel: Kernel) -> None:
    require_kernel(owner, kernel)
    if kernel.reads_whole_locations:
        raise TypeError(f"{type(owner).__name__} needs a correlation of the sites alone, not {kernel!r}")


def between_components(p: int, symmetric: bool, block: Callable[[int, int], Array]) -> list[list[Array]]:
    """Each `block(a, b)`. Within one set of sites, those above the diagonal are transposes."""
    blocks = {(a, b): block(a, b) for a, b in np.ndindex(p, p) if a >= b or not symmetric}
    return [[blocks[a, b] if (a, b) in blocks else blocks[b, a].T for b in range(p)] for a in range(p)]


class PointField(Field, MarkovField, Coregionalized):
    """A field on sites, given by C(s, s') = cov(w(s), w(s')). A subclass states `cross_covariance`."""

    #: The number of components p, for a subclass whose parameters do not imply it.
    components: ClassVar[int | None] = None

    def cross_covariance(self, sites: Array, other: Array) -> Array:
        """C(s, s') as an (n, m, p, p) array, for the rows s of `sites` (n, d) and s' of `other` (m, d)."""
        if self.covariance_terms() is None and type(self)._blocks is PointField._blocks:
            raise NotImplementedError(
                f"{type(self).__name__} must define cross_covariance(self, sites, other)"
            )
        matrix, p = self.covariance(sites, other), self.p or 1
        return matrix.reshape(len(matrix) // p, p, matrix.shape[1] // p, p).transpose(0, 2, 1, 3)

    def _may_be_indefinite(self) -> bool:
        return type(self).cross_covariance is not PointField.cross_covariance

    def _sizes(self) -> dict[str, int | None]:
        return super()._sizes() | {"its definition": self.components}

    def _blocks(self, where: Locations, other: Locations | None) -> Any:
        """`blocks[a][b]` is the matrix between component a at `where` and component b at `other`."""
        second = where if other is None else other
        blocks = np.asarray(self.cross_covariance(where.sites, second.sites), dtype=float)
        shape = len(where), len(second), self.p or 1, self.p or 1
        if blocks.shape != shape:
            raise ValueError(
                f"{type(self).__name__}.cross_covariance must return shape {shape}, not {blocks.shape}; if "
                "no parameter implies the number of components, set the class attribute `components`"
            )
        return blocks.transpose(2, 3, 0, 1)

    def add_covariance(self, out: Array, rows: Functionals, columns: Functionals | None) -> None:
        if self.covariance_terms() is not None:
            super().add_covariance(out, rows, columns)
            return
        if rows.where.sites is None:
            raise ValueError(f"{type(self).__name__} needs the coordinates of sites")
        second = rows if columns is None else columns
        blocks = self._blocks(rows.where, None if columns is None else columns.where)
        left, right = (np.array(each.loading.T[:, :, None], order="C") for each in (rows, second))
        index, other_index = np.ascontiguousarray(rows.index), np.ascontiguousarray(second.index)
        for a, b in np.ndindex(len(left), len(right)):
            lookup = np.ascontiguousarray(blocks[a][b]), index, other_index
            _core.add_term(out, [lookup], left[a], right[b], columns is None)

    def _marginals(self, d: int) -> list[tuple[Array, Kernel]] | None:
        """For a stationary field without terms, pairs (v, ρ) such that the diagonal of C is Σ v ρ."""
        return None

    def prefers_markov(self) -> bool | None:
        return _markov.preference(self)

    def markov_form(self, where: Locations) -> MarkovForm:
        return _markov.markov(self, where)

    def extend_markov(self, where: Locations, x: Array, new: Locations, rng: np.random.Generator) -> Array:
        return _markov.extend(self, where, x, new, rng)
