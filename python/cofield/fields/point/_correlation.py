"""The base of correlation functions."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cofield._typing import Array
from cofield.fields._locations import Locations, Scales
from cofield.fields._terms import Kernel
from cofield.fields.point._anisotropy import Anisotropy
from cofield.priors import LogNormal, ScalarPrior

#: The correlation at the effective range.
NEGLIGIBLE = 0.05


def length_prior(scales: Scales, lengths: float = 1.0, exponent: int = 1) -> ScalarPrior:
    """The default for a length (or, with exponent −1, a decay) of which the effective range is `lengths`.

    The effective range has its median at a quarter of the sites' extent, and 95% of its mass between a
    fiftieth of the extent and three times it.
    """
    return LogNormal(exponent * math.log(scales.extent / 4 / lengths), 1.25)


def where_negligible(correlation: Callable[[float], float], guess: float) -> float:
    """The distance at which a decreasing correlation is 0.05."""
    from scipy.optimize import brentq

    near = far = guess
    while correlation(far) > NEGLIGIBLE:
        near, far = far, 4 * far
        if far > 1e300:
            return math.inf
    while correlation(near) <= NEGLIGIBLE:
        near, far = near / 4, near
        if near < 1e-300:
            return 0.0
    return brentq(lambda d: correlation(d) - NEGLIGIBLE, near, far, xtol=1e-14 * near)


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


class Correlation(Kernel):
    """ρ(d), the correlation between values a distance d apart, in space or in time.

    To write one, list its parameters as annotations, return their ranges from `domains`, and state
    `correlation`. Every correlation takes `anisotropy=cf.Anisotropy(...)`.
    """

    anisotropy: Anisotropy | None = dataclasses.field(default=None, kw_only=True)

    def correlation(self, distance: Array) -> Array:
        """ρ at each of an array of distances."""
        raise NotImplementedError(f"{type(self).__name__} must define correlation(self, distance)")

    def __call__(self, distance: Any) -> Any:
        """ρ at a distance, or at each of an array of them; along the main axis if it is anisotropic."""
        self._require_fixed()
        distance = np.asarray(distance, dtype=float)
        if not (distance >= 0).all():
            raise ValueError(f"a distance must be 0 or more, not {distance[~(distance >= 0)][0]}")
        return self.correlation(distance.ravel()).reshape(distance.shape)[()]

    @property
    def effective_range(self) -> float:
        """The distance at which ρ = 0.05; along the main axis if it is anisotropic."""
        self._require_fixed()
        return where_negligible(lambda d: self.correlation(np.array([d]))[0], self._length())

    def _length(self) -> float:
        """A distance of the order of the range."""
        return 1.0

    def _check(self) -> None:
        if not isinstance(self.anisotropy, Anisotropy | None):
            raise TypeError(f"anisotropy must be cf.Anisotropy(angle, ratio), not {self.anisotropy!r}")

    def _matrix(self, where: Locations, other: Locations | None = None) -> Array:
        apart = distances(*coordinates(where, other, self.anisotropy))
        return np.ascontiguousarray(self.correlation(apart), dtype=float)
