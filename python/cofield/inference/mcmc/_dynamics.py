"""Hamiltonian moves on a density that is close to a standard normal, whose part of the motion is exact."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, repeat

import numpy as np

from cofield._typing import Array
from cofield.inference.laplace._posterior import Point
from cofield.inference.mcmc._warp import Warp

# A path whose energy has risen by this much is given up.
_DIVERGED = 200.0
# A path whose error is larger than this is followed again, in steps that are so many times shorter.
_LARGEST_ERROR, _REFINEMENTS = 2.5, (1, 3, 9)
# The most by which a path that would be rejected is lengthened.
_EXTRA_STEPS = 3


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
    logarithms: Array | None = None
    #: The unit of q in each of u's whitened coordinates.
    units: Array | float = 1.0

    @cached_property
    def warp(self) -> Warp:
        return Warp(self.strengths, self.rates, self.funnels, self.logarithms)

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


#: The phase at q, or None where the density is zero.
PhaseAt = Callable[[Array], Phase | None]


def leapfrog(at: PhaseAt, start: Phase, momentum: Array, step: float) -> Iterator[Path]:
    """The path after each step, without end."""
    energy, cosine, sine = momentum.dot(momentum) / 2 - start.log_density, math.cos(step), math.sin(step)
    phase, kick = start, step / 2 * start.force
    while True:
        momentum = momentum + kick
        q, momentum = cosine * phase.q + sine * momentum, cosine * momentum - sine * phase.q
        if (following := at(q)) is None or not following.log_density > -energy - _DIVERGED:
            break
        phase, kick = following, step / 2 * following.force
        momentum += kick
        error = float(energy - momentum.dot(momentum) / 2 + phase.log_density)
        yield Path(phase, momentum, error if error < math.inf else -math.inf)
    yield from repeat(Path(start, momentum, -math.inf))


def follow(at: PhaseAt, start: Phase, momentum: Array, step: float, steps: int) -> Path:
    return next(islice(leapfrog(at, start, momentum, step), steps - 1, None))


def refined(at: PhaseAt, start: Phase, momentum: Array, step: float, steps: int) -> Path | None:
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


def chance_of_ending(errors: Sequence[float], steps: int) -> float:
    """That of a move by `steps` steps or more, up to the last of these errors, which follow a first of 0.

    Each point of the path could start a move forwards, or one back. Between two points flows the least of the
    densities that shorter moves have left them, so the flows balance (delayed rejection, Tierney and Mira
    1999). A point whose shortest move is not accurate takes a refined path, and has no part in this.
    """
    starts, ends = [], []
    for first, last in zip(errors, errors[steps:], strict=False):
        takes_part = abs(last - first) < _LARGEST_ERROR and first < _DIVERGED
        starts.append(math.exp(first) if takes_part else 0.0)
        ends.append(math.exp(last) if takes_part else 0.0)
    whole = starts[0]
    for more in range(len(ends)):
        for i in range(len(ends) - more):
            flow = min(starts[i], ends[i + more])
            starts[i], ends[i + more] = starts[i] - flow, ends[i + more] - flow
    return whole - starts[0]


def accepted_path(
    at: PhaseAt, start: Phase, momentum: Array, step: float, steps: int, uniform: float
) -> Path | None:
    """A path's error swings from step to step, so one that would be rejected first goes a little further."""
    errors = [0.0]
    for path in islice(leapfrog(at, start, momentum, step), steps + _EXTRA_STEPS):
        errors.append(path.error)
        if len(errors) == steps + 1 and not path.is_accurate:
            finer = refined(at, start, momentum, step, steps)
            return finer if finer is not None and uniform < math.exp(finer.error) else None
        if len(errors) > steps and uniform < chance_of_ending(errors, steps):
            return path
    return None


def path_shape(dynamics: Dynamics, rng: np.random.Generator) -> tuple[float, int]:
    """Lengths vary, so that no direction resonates."""
    return dynamics.step * rng.uniform(0.85, 1.15), max(round(dynamics.steps * rng.uniform(0.55, 1.45)), 1)
