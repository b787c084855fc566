"""The base of correlation functions."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from cofield._typing import Array, Numbers
from cofield.fields.core._field import Field, TimeFactor
from cofield.fields.core._kernels import Kernel
from cofield.fields.parameters._scales import Scales
from cofield.fields.point.correlations._anisotropy import Anisotropy
from cofield.fields.time._product import Product
from cofield.fields.time._temporal import Temporal
from cofield.priors import LogNormal, ScalarPrior
from cofield.space._locations import Locations

#: The correlation at the effective range.
NEGLIGIBLE = 0.05
_FRACTIONS = np.linspace(0, 1, 65)


def length_prior(scales: Scales, lengths: float = 1.0, exponent: int = 1) -> ScalarPrior:
    """The default for a length (or, with exponent −1, a decay) of which the effective range is `lengths`.

    The effective range has its median at a quarter of the sites' extent, and 95% of its mass between a
    fiftieth of the extent and three times it.
    """
    return LogNormal(exponent * math.log(scales.extent / 4 / lengths), 1.25)


def where_negligible(correlations: Callable[[Array], Array], guess: float, count: int = 1) -> Array:
    """The distance at which each of `count` decreasing correlations is 0.05.

    `correlations` maps a row of distances for each to their values. A call costs more than its values do,
    so the brackets on log d shrink by a whole grid at a time.
    """
    ends, rows = np.tile(np.log([guess / 4, guess * 16]), (count, 1)), np.arange(count)[:, None]
    for widening in 2.0 ** np.arange(1, 9):
        outside = (correlations(np.exp(ends)) > NEGLIGIBLE) != [True, False]
        if not outside.any():
            break
        ends += outside * [-widening, widening]
    for _ in range(4):
        grid = ends[:, :1] + (ends[:, 1:] - ends[:, :1]) * _FRACTIONS
        excess = correlations(np.exp(grid)) - NEGLIGIBLE
        crossing = ((excess <= 0) | (_FRACTIONS == 1)).argmax(axis=1).clip(1)[:, None] + [-1, 0]
        ends = grid[rows, crossing]
    above, below = excess[rows, crossing].T
    root = ends[:, 0] + (ends[:, 1] - ends[:, 0]) * above / np.maximum(above - below, 1e-300)
    return np.exp(np.where(outside[:, 0], -math.inf, np.where(outside[:, 1], math.inf, root)))


def coordinates(
    where: Locations, other: Locations | None, anisotropy: Anisotropy | None = None
) -> tuple[Array, Array | None]:
    """The sites, or else the times, of both sets of locations, as points a Euclidean distance apart."""

    def points(locations: Locations) -> Array:
        if locations.sites is None and locations.time is None:
            raise ValueError("a correlation function needs coordinates, which the areas of a graph lack")
        return locations.time[:, None] if locations.sites is None else locations.sites

    first, second = points(where), None if other is None else points(other)
    if second is not None and second.shape[1] != first.shape[1]:
        raise ValueError(f"one set of sites has {first.shape[1]} coordinates and the other {second.shape[1]}")
    if anisotropy is None or not len(first):
        return first, second
    moved = None if second is None else anisotropy._isotropic(second, first[0])
    return anisotropy._isotropic(first, first[0]), moved


def distances(first: Array, second: Array | None = None) -> Array:
    from scipy.spatial.distance import cdist

    return cdist(first, first if second is None else second)


class Isotropic(Kernel, TimeFactor):
    """A kernel that depends on the distance alone, once any geometric anisotropy is undone."""

    anisotropy: Anisotropy | None = dataclasses.field(default=None, kw_only=True)

    def _check(self) -> None:
        if not isinstance(self.anisotropy, Anisotropy | None):
            raise TypeError(f"anisotropy must be cf.Anisotropy(angle, ratio), not {self.anisotropy!r}")

    def as_time_factor(self) -> Kernel:
        return Temporal(self).as_time_factor()

    def product_with(self, space: Field) -> Field:
        return Product(space, self)

    def _at(self, function: Callable[[Array], Array], distance: ArrayLike) -> Numbers:
        """One of the kernel's functions at a user's distances."""
        self._require_fixed()
        distance = np.asarray(distance, dtype=float)
        if not (distance >= 0).all():
            raise ValueError(f"a distance must be 0 or more, not {distance[~(distance >= 0)][0]}")
        return function(distance.ravel()).reshape(distance.shape)[()]

    def _distances(self, where: Locations, other: Locations | None) -> Array:
        return distances(*coordinates(where, other, self.anisotropy))


class Correlation(Isotropic):
    """ρ(d), the correlation between values a distance d apart, in space or in time.

    To write one, list its parameters as annotations, return their ranges from `domains`, and state
    `correlation`. Every correlation takes `anisotropy=cf.Anisotropy(...)`.
    """

    def correlation(self, distance: Array) -> Array:
        """ρ at each of an array of distances."""
        raise NotImplementedError(f"{type(self).__name__} must define correlation(self, distance)")

    def __call__(self, distance: ArrayLike) -> Numbers:
        """ρ at a distance, or at each of an array of them; along the main axis if it is anisotropic."""
        return self._at(self.correlation, distance)

    @property
    def effective_range(self) -> float:
        """The distance at which ρ = 0.05; along the main axis if it is anisotropic."""
        self._require_fixed()
        return float(where_negligible(self.correlation, self._length())[0])

    def _may_be_indefinite(self) -> bool:
        return True

    def _length(self) -> float:
        """A distance of the order of the range."""
        return 1.0

    def kernel_matrix(self, where: Locations, other: Locations | None = None) -> Array:
        return np.ascontiguousarray(self.correlation(self._distances(where, other)), dtype=float)
