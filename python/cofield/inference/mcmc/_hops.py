"""Fresh values for a few parameters, proposed from earlier draws: a pilot's, or those of a run that was slow.

Where one of a field's variances may be zero, another can take its place, and their posterior has thin arms.
A path seldom finds its way into an arm or out of it. A hop goes straight there.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline
from scipy.stats import rankdata

from cofield._convergence import diagnostics
from cofield._typing import Array, Indices
from cofield.inference.problem._parameters import ParameterSpace

# A few hundred draws show the shape of no more coordinates than this.
_MOST_DRAWS, _LARGEST_GROUP = 500, 4
# Around each draw lies a Student-t of these degrees of freedom, this share as wide as all the draws.
_DF, _BANDWIDTH = 4, 0.35
# One in so many draws is copied, for each standard deviation, with that one made small.
_DRAWS_PER_COPY = 8


@dataclass(frozen=True, eq=False)
class Hop:
    """An independence proposal for some coordinates of u: a kernel density estimate from `points`."""

    index: Indices
    points: Array
    #: Values of u along a curve, in order of the first of those. The other coordinates follow it.
    ridge: Array | None = None
    #: The range of the first coordinate that other moves serve well. No hop both starts and ends in it.
    bulk: Array | None = None

    @cached_property
    def _kernel(self) -> tuple[Array, Array, Array]:
        """The root of its scale, that root's inverse, and the whitened points as columns."""
        covariance = np.atleast_2d(np.cov(self.points.T))
        # The ridge is for a chain that hardly moved.
        root = _BANDWIDTH * np.linalg.cholesky(covariance + 1e-10 * np.eye(len(self.index)))
        return root, (inverse := np.linalg.inv(root)), inverse.dot(self.points.T)

    @cached_property
    def _curve(self) -> BSpline:
        assert self.ridge is not None
        return make_interp_spline(self.ridge[:, self.index[0]], self.ridge, k=1)

    def _log_density(self, values: Array) -> float:
        _, inverse, white = self._kernel
        gaps = white - inverse.dot(values)[:, None]
        return math.log(((_DF + (gaps * gaps).sum(axis=0)) ** -((_DF + len(values)) / 2)).sum())

    def propose(self, u: Array, rng: np.random.Generator) -> tuple[Array, float] | None:
        """The new u, and log q(u) / q(new u). None is a refusal, which the reverse hop would meet too."""
        white = rng.standard_normal(len(self.index)) * math.sqrt(_DF / rng.chisquare(_DF))
        moved, values = u.copy(), self.points[rng.integers(len(self.points))] + self._kernel[0].dot(white)
        if self.bulk is not None and all(
            self.bulk[0] < x < self.bulk[1] for x in (u[self.index[0]], values[0])
        ):
            return None
        if self.ridge is not None:
            # A shear, which keeps volumes.
            moved += self._curve(values[0]) - self._curve(u[self.index[0]])
        moved[self.index] = values
        return moved, self._log_density(u[self.index]) - self._log_density(values)


def hop_through(visited: Array, index: Indices, vanishing: Sequence[int], rng: np.random.Generator) -> Hop:
    """For these coordinates. It also covers the arms in which one vanishes, though the draws found none."""
    points = [visited]
    for j in np.intersect1d(index, vanishing):
        points.append(copies := rng.choice(visited, len(visited) // _DRAWS_PER_COPY, replace=False))
        # The density of a logarithm has an exponential tail towards zero.
        copies[:, j] = np.median(visited[:, j]) - rng.gamma(2, size=len(copies))
    return Hop(index, np.vstack(points)[:, index])


def hopping_groups(space: ParameterSpace, near_zero: Collection[int]) -> list[Indices]:
    """Each small parameter with such a coordinate, and as many others of its field as there is room for."""
    free = {
        block.path: range(block.span.start, block.span.stop)
        for block in space.blocks
        if block.coordinates.continuous and not block.coordinates.white
    }
    groups = []
    for path, own in list(free.items()):
        if path not in free or len(own) > _LARGEST_GROUP or not any(j in near_zero for j in own):
            continue
        group = list(free.pop(path))
        for other in [each for each in free if each[: len(path) - 1] == path[:-1]]:
            if len(group) + len(free[other]) <= _LARGEST_GROUP:
                group += free.pop(other)
        groups.append(np.array(group))
    return groups


def _coordinates(space: ParameterSpace, draws: Mapping[str, Array]) -> Array:
    """(chain, draw, coordinate) values of the smooth part of u, from named draws."""
    names, shape = space.summarised, draws["beta"].shape[:2]
    visited = np.empty((*shape, space.smooth))
    for at in np.ndindex(shape):
        values = space.from_named({name: draws[name][at] for name in names})
        visited[at] = space.unconstrain(values, smooth_only=True)
    return visited


def hop_from_draws(space: ParameterSpace, draws: Mapping[str, Array], rng: np.random.Generator) -> Hop | None:
    """For the slowest coordinate of a run, and those that go furthest with it to its tails."""
    try:
        visited = _coordinates(space, draws)
    except (ValueError, ArithmeticError):
        # A draw lies on a boundary, to rounding.
        return None
    moving = space.continuous_coordinates
    if not len(moving := moving[np.isfinite(visited[:, :, moving]).all(axis=(0, 1))]):
        return None
    sizes = diagnostics(np.moveaxis(visited[:, :, moving], 2, 0))
    slowest = moving[np.nan_to_num(np.minimum(sizes["ess_bulk"], sizes["ess_tail"])).argmin()]
    visited = visited.reshape(-1, space.smooth)
    ranks = rankdata(visited[:, moving], axis=0)[visited[:, slowest].argsort()] / len(visited) - 0.5
    tail = math.ceil(len(visited) / 20)
    shifts = np.maximum(np.abs(ranks[:tail].mean(axis=0)), np.abs(ranks[-tail:].mean(axis=0)))
    index = np.sort(moving[np.argsort(-shifts)[:_LARGEST_GROUP]])
    return hop_through(rng.permutation(visited)[:_MOST_DRAWS], index, space.vanishing, rng)
