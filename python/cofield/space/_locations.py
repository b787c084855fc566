"""Where a field is evaluated: areas or sites, times, and covariates that the field itself uses."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from cofield._cells import labels_of, warn_if_reordered
from cofield._memo import Memo
from cofield._typing import Array, Indices, Mask, Selection, SitesLike
from cofield.linalg._precision import compact
from cofield.space._ids import listing
from cofield.space._sites import as_sites

Axis = Literal["space", "time"]


def distinct_rows(table: Array | Indices | Mask) -> tuple[Indices, Indices]:
    """The first position of each distinct row, in sorted order, and each row's index among them."""
    order = np.lexsort(table.T[::-1])
    ordered = table[order]
    starts = np.ones(len(table), dtype=bool)
    starts[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    index = np.empty(len(table), dtype=np.intp)
    index[order] = np.cumsum(starts) - 1
    return order[starts], index


def _column(values: ArrayLike, what: str) -> Array:
    column = as_sites(values, what)
    if column.shape[1] != 1:
        raise ValueError(f"{what} must have one value for each location, not shape {column.shape}")
    return column[:, 0]


class Locations:
    """Sites together with times or covariates. It can stand wherever sites can.

    Args:
        sites: Coordinates, (n,) or (n, d).
        time: A time for each location.
        covariates: Values at each location of the covariates that a field names.
        areas: For an areal field, the position of each location's area in the graph.
    """

    def __init__(
        self,
        sites: SitesLike | None = None,
        *,
        time: ArrayLike | None = None,
        covariates: Mapping[str, ArrayLike] | None = None,
        areas: ArrayLike | None = None,
    ) -> None:
        #: The sites as they were given, if they have names or a CRS.
        self.source = sites if hasattr(sites, "columns") or hasattr(sites, "crs") else None
        for values in (time, *(covariates or {}).values()) if self.source is not None else ():
            warn_if_reordered(values, labels_of(sites), "the times or covariates", "the sites")
        self.sites: Any = None if sites is None else as_sites(sites)
        self.areas: Any = None if areas is None else np.asarray(areas, dtype=np.intp)
        self.time: Any = None if time is None else _column(time, "time")
        self.covariates = {key: _column(value, key) for key, value in (covariates or {}).items()}
        lengths = {len(column) for column in self.columns()}
        if len(lengths) != 1:
            raise ValueError(f"sites, times and covariates need one length, not {sorted(lengths)}")
        self._length = lengths.pop()
        #: Keeps work that depends on these locations alone.
        self.memo = Memo()

    def __len__(self) -> int:
        return self._length

    def __repr__(self) -> str:
        return f"<{len(self)} Locations>"

    def arguments(self) -> dict[str, Any]:
        return {"sites": self.sites, "time": self.time, "covariates": self.covariates, "areas": self.areas}

    def replace(self, **changes: Any) -> "Locations":
        return Locations(**self.arguments() | changes)

    def columns(self) -> list[np.ndarray]:
        columns = [self.time, self.areas, self.sites, *self.covariates.values()]
        return [column for column in columns if column is not None]

    def require_areas_among(self, count: int) -> None:
        if self.areas is not None and (outside := (self.areas < 0) | (self.areas >= count)).any():
            raise ValueError(
                f"areas= takes positions in the graph, from 0 to {count - 1}, not "
                f"{listing(np.unique(self.areas[outside]))}; graph.index(ids) gives the positions of ids"
            )

    def take(self, index: Selection) -> "Locations":
        sites, time, areas = (None if x is None else x[index] for x in (self.sites, self.time, self.areas))
        covariates = {key: value[index] for key, value in self.covariates.items()}
        return Locations(sites, time=time, covariates=covariates, areas=areas)

    def join(self, other: "Locations") -> "Locations":
        """These locations followed by the other's."""
        pairs = [(self.sites, other.sites), (self.time, other.time), (self.areas, other.areas)]
        sites, time, areas = (None if a is None or b is None else np.concatenate([a, b]) for a, b in pairs)
        covariates = {key: np.append(value, other.covariates[key]) for key, value in self.covariates.items()}
        return Locations(sites, time=time, covariates=covariates, areas=areas)

    def distinct(self) -> tuple["Locations", Indices]:
        """The distinct locations, sorted by time and then by place, and each location's index among them."""
        first, index = distinct_rows(np.column_stack(self.columns()))
        return self.take(first), index

    def along(self, axis: Axis) -> tuple["Locations", Indices]:
        """The distinct places or times alone, sorted, and each location's index among them."""

        def build() -> tuple[Locations, Indices]:
            if axis == "space":
                return Locations(self.sites, areas=self.areas).distinct()
            if self.time is None:
                raise ValueError("this field varies in time, so it needs times: give time=")
            return Locations(time=self.time).distinct()

        return self.memo.get(axis, build)

    def positions(self, other: "Locations") -> Indices:
        """The position here of each of the other's locations, or −1."""
        index = self.join(other).distinct()[1]
        position = np.full(len(index), -1)
        position[index[: len(self)]] = np.arange(len(self))
        return position[index[len(self) :]]


Where: TypeAlias = SitesLike | Locations


def as_locations(sites: Where) -> Locations:
    return sites if isinstance(sites, Locations) else Locations(sites)


@dataclass(frozen=True, eq=False)
class Functionals:
    """The linear combinations loading[i] · w(where[index[i]]) of a p-variate field w: what data observe."""

    where: Locations
    index: Indices
    loading: Array

    def __len__(self) -> int:
        return len(self.index)

    @staticmethod
    def every(where: Locations, p: int) -> "Functionals":
        """Each component at each location, site-major."""

        def build() -> Functionals:
            return Functionals(where, np.arange(len(where)).repeat(p), np.tile(np.eye(p), (len(where), 1)))

        return where.memo.get(("every", p), build)

    @cached_property
    def memo(self) -> Memo:
        return Memo()

    @cached_property
    def matrix(self) -> sp.csr_array:
        """The functionals as a matrix on the field's site-major values."""
        p = self.loading.shape[1]
        row, component = np.nonzero(self.loading)
        entries = self.loading[row, component], (row, self.index[row] * p + component)
        return compact(sp.csr_array(entries, shape=(len(self), len(self.where) * p)))

    @cached_property
    def transposed(self) -> sp.csr_array:
        return self.matrix.T.tocsr()

    def along(self, axis: Axis) -> tuple[Locations, Indices]:
        """The distinct places or times, and each functional's index among them."""
        distinct, index = self.where.along(axis)
        return distinct, self.memo.get(axis, lambda: index[self.index])

    def take(self, rows: Selection) -> "Functionals":
        """Some of the functionals, on no more locations than they need."""
        used, index = np.unique(self.index[rows], return_inverse=True)
        return Functionals(self.where.take(used), index, self.loading[rows])

    def evaluate(self, values: Array) -> Array:
        """The functionals of an (n, p) array of the field's values."""
        return np.einsum("ij,ij->i", self.loading, values[self.index])

    def spread(self, weights: Array) -> Array:
        """The transpose of `evaluate`."""
        columns = [np.bincount(self.index, column * weights, len(self.where)) for column in self.loading.T]
        return np.stack(columns, axis=1)
