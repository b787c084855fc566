"""Long tails of θ's posterior that bend, as where a process trades its variance for its range.

A path is slow to follow one, a map's proposals seldom reach it, and a pilot often misses it. So the tails are
found by probing from the mode, and traced by maximising over the other coordinates.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from cofield._typing import Array
from cofield.inference.laplace._modes import Mode
from cofield.inference.laplace._optimise import Objective, maximise
from cofield.inference.mcmc._hops import Hop
from cofield.inference.mcmc._proposal import Proposal

# In standard deviations: how far out a tail is probed, and the gap between the knots along it.
_PROBE, _GAP, _MOST_KNOTS = 4.0, 2.0, 8
# At the probe a Gaussian has fallen by 8. A long tail has fallen less than this, and is traced to the last.
_LONG, _DEEPEST = 5.0, 9.0
# A tail bends if leaving the straight line promises to gain the first. A step that overshoots is trusted for
# no more than the second.
_LEAST_GAIN, _MOST_GAIN = 1.0, 2.5
_MOST_RIDGES = 2
# The profile is raised to this power for proposals, so that they favour the tail and a chain soon leaves it.
_TEMPER = 0.7
_POINTS = 100
# The bulk ends so many standard deviations out, where a Gaussian has fallen by 4.5 and a long tail by less.
_BULK, _LONG_AT_BULK = 3.0, 4.0
# The tail of a variance that may vanish can be forty standard deviations long, so the gaps grow by this.
_GROWTH = 1.3
# A chain stays long where a proposal's log-density falls short by this much.
_SHORTFALL = 1.5
# Paths seldom go so many standard deviations out, where an arm has still fallen less than the second.
_ARM_LENGTH, _ARM_DEPTH = 6.0, 6.0

#: A value of u, and its log-density less the mode's.
_Knot = tuple[Array, float]


class _Profile:
    """The greatest log-density for each value of coordinate j, less that at the mode."""

    def __init__(self, objective: Objective, mode: Mode, height: float, j: int) -> None:
        self.objective, self.mode, self.height, self.j = objective, mode, height, j
        #: How the others go with one standard deviation of it, and their covariance when it is held.
        self.line = mode.covariance[j] / math.sqrt(mode.covariance[j, j])
        self.held = mode.covariance - np.outer(self.line, self.line)
        self.held[j] = self.held[:, j] = 0

    def promise(self, sign: int) -> float:
        """A guess at the height at the probe on that side, by a Newton step. −∞ for a straight tail."""
        value, slope = self.objective(x := self.mode.u + sign * _PROBE * self.line)
        if value == -math.inf:
            return value
        step = self.held @ (gradient := slope())
        if (gain := float(gradient @ step) / 2) < _LEAST_GAIN:
            return -math.inf
        return max(self.objective(x + step)[0], value + min(gain, _MOST_GAIN)) - self.height

    def _knots(self, gap: float, growth: float = 1.0) -> Iterator[_Knot]:
        x, stride = self.mode.u, gap * self.line
        for _ in range(_MOST_KNOTS):
            if self.objective(x + stride)[0] == -math.inf:
                return
            peak = maximise(self.objective, x + stride, self.held.copy(), tolerance=0.1)
            x, stride = peak.x, growth * (peak.x - x)
            yield x, peak.value - self.height
            if peak.value < self.height - _DEEPEST:
                return

    def hop(self) -> Hop | None:
        """None unless a tail is as long as it promised to be."""
        below, above = list(self._knots(-_GAP)), list(self._knots(_GAP))
        probed = round(_PROBE / _GAP) - 1
        if not any(len(side) > probed and side[probed][1] > -_LONG for side in (below, above)):
            return None
        return self._along(below, above)

    def _tail(self, sign: int) -> list[_Knot]:
        """Only its first knot, unless it is longer than a Gaussian's."""
        knots = self._knots(sign * _BULK, _GROWTH)
        first = list(islice(knots, 1))
        return [*first, *knots] if first and first[0][1] > -_LONG_AT_BULK else first

    def escape(self, is_trap: Callable[[Array, float], bool]) -> Hop | None:
        """A hop to and from its long tails. None unless some knot in them `is_trap`."""
        below, above = self._tail(-1), self._tail(1)
        if not any(is_trap(*knot) for side in (below, above) if len(side) > 1 for knot in side):
            return None
        bulk = self.mode.u[self.j] + _BULK * self.line[self.j] * np.array([-1, 1])
        return replace(self._along(below, above), bulk=bulk)

    def _along(self, below: Sequence[_Knot], above: Sequence[_Knot]) -> Hop:
        ridge, heights = map(np.array, zip(*below[::-1], (self.mode.u, 0.0), *above, strict=True))
        grid = np.linspace(ridge[0, self.j], ridge[-1, self.j], 10 * _POINTS)
        mass = np.exp(_TEMPER * np.interp(grid, ridge[:, self.j], heights - heights.max())).cumsum()
        points = np.interp((np.arange(_POINTS) + 0.5) / _POINTS, mass / mass[-1], grid)
        return Hop(np.array([self.j]), points[:, None], ridge)


def ridge_hops(objective: Objective, mode: Mode, candidates: Iterable[int]) -> list[Hop]:
    """Hops along the longest bent tails of these coordinates."""
    height = objective(mode.u)[0]
    profiles = [_Profile(objective, mode, height, j) for j in candidates]
    promises = np.array([max(each.promise(-1), each.promise(1)) for each in profiles])
    longest = [profiles[k] for k in np.argsort(-promises)[:_MOST_RIDGES] if promises[k] > -_LONG]
    return [hop for each in longest if (hop := each.hop())]


def escape_hops(objective: Objective, mode: Mode, proposal: Proposal) -> list[Hop]:
    """Hops out of the long tails that a proposal covers too thinly. In the bulk they seldom cost anything."""
    height, peak = objective(mode.u)[0], proposal.logpdf(mode.u[None])[0]

    def is_trap(u: Array, level: float) -> bool:
        return bool(level > max(proposal.logpdf(u[None])[0] - peak + _SHORTFALL, -_DEEPEST))

    profiles = (_Profile(objective, mode, height, j) for j in range(len(mode.u)))
    return [hop for each in profiles if (hop := each.escape(is_trap))]


def arm_hops(objective: Objective, mode: Mode, vanishing: Iterable[int]) -> list[Hop]:
    """Hops out of the thin arms in which one of these coordinates' standard deviations goes to zero."""
    height, ends = objective(mode.u)[0], mode.u - _ARM_LENGTH * np.sqrt(mode.covariance.diagonal())

    def is_arm(j: int, u: Array, level: float) -> bool:
        return bool(u[j] < ends[j] and level > -_ARM_DEPTH)

    return [
        hop for j in vanishing if (hop := _Profile(objective, mode, height, j).escape(partial(is_arm, j)))
    ]
