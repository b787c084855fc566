"""Hamiltonian moves on a density that is close to a standard normal, whose part of the motion is exact."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cofield._typing import Array
from cofield.inference.laplace._posterior import Point
from cofield.inference.mcmc._warp import Warp

# A path whose energy has risen by this much is given up.
_DIVERGED = 200.0
# A path whose error is larger than this is followed again, in steps that are so many times shorter.
_LARGEST_ERROR, _REFINEMENTS = 2.5, (1, 3, 9)


@dataclass(frozen=True, eq=False)
class Dynamics:
    """warp(u) = centre + root q on the smooth coordinates. Paths have about `steps` steps of this angle."""

    centre: Array
    root: Array
    step: float
    steps: int
    #: Whether the terms move together with θ, and how their mean then follows its smooth coordinates.
    joint: bool = False
    shear: Array | None = None
    #: Whether they then stay where the data hold them, or else stretch as their priors do.
    centred: bool = True
    #: Those of the warp.
    strengths: Array | None = None
    rates: Array | None = None
    funnels: Array | None = None
    #: The unit of q in each of u's whitened coordinates.
    units: Array | float = 1.0

    @cached_property
    def warp(self) -> Warp:
        return Warp(self.strengths, self.rates, self.funnels)

    def coloured(self, q: Array) -> Array:
        return self.warp.backward(self.centre + self.root.dot(q))

    def root_at(self, u: Array) -> Array:
        """du / dq there."""
        return np.linalg.solve(self.warp.jacobian(u), self.root)


@dataclass(eq=False, slots=True)
class Phase:
    q: Array
    log_density: float
    #: Its gradient over a standard normal's, or nearly. Any function of q keeps the move exact.
    force: Array
    point: Point


@dataclass(eq=False, slots=True)
class Path:
    end: Phase
    momentum: Array
    #: The fall in energy, which is the log of the ratio of acceptance.
    error: float

    @property
    def is_accurate(self) -> bool:
        return abs(self.error) < _LARGEST_ERROR


def follow(
    at: Callable[[Array], Phase | None], start: Phase, momentum: Array, step: float, steps: int
) -> Path:
    energy, cosine, sine = momentum.dot(momentum) / 2 - start.log_density, math.cos(step), math.sin(step)
    phase, momentum = start, momentum + step / 2 * start.force
    for number in range(steps):
        q, momentum = cosine * phase.q + sine * momentum, cosine * momentum - sine * phase.q
        if (following := at(q)) is None or not following.log_density > -energy - _DIVERGED:
            return Path(start, momentum, -math.inf)
        phase = following
        momentum += (step if number < steps - 1 else step / 2) * phase.force
    error = energy - momentum.dot(momentum) / 2 + phase.log_density
    return Path(phase, momentum, error if error < math.inf else -math.inf)


def refined(
    at: Callable[[Array], Phase | None], start: Phase, momentum: Array, step: float, steps: int
) -> Path | None:
    """For a path that was not accurate, the first finer one that is, so that stiff places trap no chain.

    To be reversible, the way back must choose the same steps (Biron-Lattes and others 2024).
    """
    for level, parts in enumerate(_REFINEMENTS[1:], 1):
        if (path := follow(at, start, momentum, step / parts, steps * parts)).is_accurate:
            back = (
                follow(at, path.end, -path.momentum, step / each, steps * each)
                for each in _REFINEMENTS[:level]
            )
            return None if any(each.is_accurate for each in back) else path
    return None


def path_shape(dynamics: Dynamics, rng: np.random.Generator) -> tuple[float, int]:
    """Lengths vary, so that no direction resonates."""
    return dynamics.step * rng.uniform(0.85, 1.15), max(round(dynamics.steps * rng.uniform(0.55, 1.45)), 1)
