"""Fresh values for the few parameters of one field, proposed from a pilot chain's draws.

Where one of a field's variances may be zero, another can take its place, and their posterior has thin arms.
A path seldom finds its way into an arm or out of it. A hop goes straight there.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cofield._typing import Array, Indices
from cofield.inference.problem._parameters import ParameterSpace

#: How often each hop is tried after a path.
ROUNDS = 2
# A few hundred draws show the shape of no more coordinates than this.
_LARGEST_GROUP = 4
# Around each draw lies a Student-t of these degrees of freedom, this share as wide as all the draws.
_DF, _BANDWIDTH = 4, 0.35
# One in so many draws is copied, for each standard deviation, with that one made small.
_DRAWS_PER_COPY = 8


@dataclass(frozen=True, eq=False)
class Hop:
    """An independence proposal for some coordinates of u: a kernel density estimate from `points`."""

    index: Indices
    points: Array

    @cached_property
    def _kernel(self) -> tuple[Array, Array, Array]:
        """The root of its scale, that root's inverse, and the whitened points as columns."""
        covariance = np.atleast_2d(np.cov(self.points.T))
        # The ridge is for a pilot that hardly moved.
        root = _BANDWIDTH * np.linalg.cholesky(covariance + 1e-10 * np.eye(len(self.index)))
        return root, (inverse := np.linalg.inv(root)), inverse.dot(self.points.T)

    def _log_density(self, values: Array) -> float:
        _, inverse, white = self._kernel
        gaps = white - inverse.dot(values)[:, None]
        return math.log(((_DF + (gaps * gaps).sum(axis=0)) ** -((_DF + len(values)) / 2)).sum())

    def propose(self, u: Array, rng: np.random.Generator) -> tuple[Array, float]:
        """The new u, and log q(u) / q(new u)."""
        white = rng.standard_normal(len(self.index)) * math.sqrt(_DF / rng.chisquare(_DF))
        moved = u.copy()
        moved[self.index] = values = self.points[rng.integers(len(self.points))] + self._kernel[0].dot(white)
        return moved, self._log_density(u[self.index]) - self._log_density(values)


def hop_through(visited: Array, index: Indices, vanishing: Indices, rng: np.random.Generator) -> Hop:
    """For these coordinates. It also covers the arms in which one vanishes, though the pilot found none."""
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
