"""The modes of θ's posterior, sought from several starts."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cofield._typing import Array
from cofield.inference.laplace._optimise import Peak, by_differences, in_haste, laplace_covariance, maximise
from cofield.inference.laplace._posterior import ApproximatePosterior, Point

_STARTS = 4
# Another mode counts if its share of the posterior may be above this, and the valley before it this deep.
_LEAST_SHARE, _LEAST_DEPTH = 0.01, 2.0


@dataclass(frozen=True, eq=False)
class Mode:
    #: All of u, and the covariance of its smooth coordinates.
    u: Array
    covariance: Array
    log_mass: float


def _tolerance(size: int) -> float:
    """Draws lie about size / 2 below a mode, so one of many coordinates need not be found closely."""
    return max(0.02, (size - 18) / 80)


class ModeSearch:
    """Any whitened latent processes, and any auxiliary vector, stay as they are."""

    def __init__(
        self, target: ApproximatePosterior, u: Array, auxiliary: Array | None, tick: Callable[[], None]
    ) -> None:
        self.target, self.rest, self.auxiliary, self.tick = target, u[target.space.smooth :], auxiliary, tick

    def point(self, x: Array) -> Point:
        self.tick()
        return self.target.at(np.append(x, self.rest), self.auxiliary)

    def log_density(self, x: Array) -> float:
        return self.point(x).log_density

    def objective(self, x: Array) -> tuple[float, Callable[[], Array]]:
        if len(self.target.space.discrete_coordinates):
            return by_differences(self.log_density)(x)
        point = self.point(x)
        return point.log_density, lambda: self.target.slope(point)[: len(x)]

    def _expand(self, x: Array, rng: np.random.Generator) -> None:
        self.target = self.target.refitted(np.append(x, self.rest), rng)

    def _climb(self, x: Array, covariance: Array | None) -> Peak:
        """A search that runs up a narrow spike, as at a singular matrix, is repeated and stopped early."""
        hasty = in_haste(self.target.solver.is_heavy, len(x))
        peak = maximise(self.objective, x, covariance, _tolerance(len(x)), hasty)
        return peak if peak.converged else maximise(self.objective, x, covariance, 1 + len(x) / 20)

    def settle(self, x: Array, rng: np.random.Generator) -> Peak:
        """The quadratics depend on θ's mode and the mode on them, so the two are found in turn."""
        covariance = None
        for _ in range(6):
            self._expand(x, rng)
            before, peak = x, self._climb(x, covariance)
            x, covariance = peak.x, peak.covariance
            if (
                self.target.expansion is None
                or (np.abs(x - before) < 0.5 * np.sqrt(covariance.diagonal())).all()
            ):
                break
        else:
            self._expand(x, rng)
        return replace(peak, value=self.log_density(x))

    def _mode(self, peak: Peak) -> Mode:
        covariance = laplace_covariance(self.objective, peak)
        return Mode(
            np.append(peak.x, self.rest), covariance, peak.value + np.linalg.slogdet(covariance)[1] / 2
        )

    def _aligned(self, peak: Peak, reference: Peak) -> Peak:
        """Mirror images are one mode."""
        x = self.target.space.aligned(peak.x, reference.x)
        signs = np.where(x == peak.x, 1, -1)
        return replace(peak, x=x, covariance=peak.covariance * np.outer(signs, signs))

    def _are_apart(self, first: Peak, second: Peak) -> bool:
        lowest = min(first.value, second.value) - _LEAST_DEPTH
        return any(
            self.log_density(first.x + share * (second.x - first.x)) < lowest for share in (0.5, 0.25, 0.75)
        )

    def _is_within(self, peaks: Sequence[Peak], x: Array) -> bool:
        """Whether x is as near one of them as its own draws are, so that a search would only return there."""
        gaps = ((self.target.space.aligned(x, peak.x) - peak.x, peak.covariance) for peak in peaks)
        return any(gap @ np.linalg.lstsq(covariance, gap)[0] < len(x) for gap, covariance in gaps)

    def _is_new(self, peak: Peak, known: Sequence[Peak]) -> bool:
        """Whether it may matter, and is either higher than all of those or apart from them."""
        best = max(each.value for each in known)
        higher = peak.value > best + 1 + 4 * _tolerance(len(peak.x))
        return higher or (peak.value > best - 10 and all(self._are_apart(peak, each) for each in known))

    def modes(self, x: Array, rng: np.random.Generator) -> list[Mode]:
        """Those that matter, the heaviest first. The target is left with that one's quadratics."""
        found, size = [(self.settle(x, rng), self.target)], len(x)
        starts = [each[:size] for each in self.target.space.starts() if not np.allclose(each[:size], x)]
        starts += [x + rng.normal(0, 1, size) for _ in range(_STARTS - 1 - len(starts))]
        further = 0 if not size or self.target.solver.is_heavy else _STARTS if size < 100 else 1
        for start in starts[:further]:
            (best, self.target), known = (
                max(found, key=lambda pair: pair[0].value),
                [peak for peak, _ in found],
            )
            if self.log_density(start) == -math.inf:
                continue
            is_known = partial(self._is_within, known)
            peak = maximise(self.objective, start, tolerance=2 * _tolerance(size), is_known=is_known)
            peak = self._aligned(peak, best)
            if peak.converged and self._is_new(peak, known) and self.target.expansion is not None:
                # Quadratics made for another mode can flatter this one.
                peak = self._aligned(self.settle(peak.x, rng), best)
            if peak.converged and self._is_new(peak, known):
                found = [pair for pair in found if self._are_apart(peak, pair[0])] + [(peak, self.target)]
        modes, best = [], max(found, key=lambda pair: pair[0].value)[0]
        for peak, self.target in found:
            if peak.value > best.value - 10:
                modes.append((self._mode(peak), self.target))
        modes.sort(key=lambda pair: -pair[0].log_mass)
        first, self.target = modes[0]
        return [mode for mode, _ in modes if mode.log_mass > first.log_mass + math.log(_LEAST_SHARE)]
