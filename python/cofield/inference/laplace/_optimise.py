"""Finds the mode and curvature of a log-density, which may be −inf in places."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cofield._typing import Array

#: A log-density's value, and a function that gives its gradient there.
Objective = Callable[[Array], tuple[float, Callable[[], Array]]]

# No unconstrained coordinate moves further than this in one step, or is taken to be less certain.
_REACH = 2.0
# Near a boundary, rounding can stop a search. It has still converged if it expects to gain less than this.
_NEGLIGIBLE = 1e-3
# A gain below this share of the value is lost in its rounding, so no line search could confirm it.
_ROUNDING = 1e-13
# A search in haste takes so many secant steps first.
_SCOUTING_STEPS = 4


@dataclass(frozen=True, eq=False)
class Peak:
    x: Array
    value: float
    #: A rough inverse of the curvature.
    covariance: Array
    #: Whether the search ended because there was no more to gain.
    converged: bool


def in_haste(heavy: bool, size: int) -> bool:
    """Whether a search should save evaluations, and has few enough coordinates to learn their curvature."""
    return heavy and 0 < size <= 6


def by_differences(function: Callable[[Array], float], step: float = 0.05) -> Objective:
    """For a density with steps in it, whose own gradient says nothing of them."""

    def objective(x: Array) -> tuple[float, Callable[[], Array]]:
        def gradient() -> Array:
            rises = np.array(
                [[function(x + each) - value, value - function(x - each)] for each in step * np.eye(len(x))]
            )
            finite = np.isfinite(rises)
            return np.where(finite, rises, 0).sum(axis=1) / finite.sum(axis=1).clip(1) / step

        return (value := function(x)), gradient

    return objective


def _scout(
    objective: Objective, x: Array, value: float, gradient: Array
) -> tuple[Array, float, Array, Array]:
    """Secant steps in every coordinate at once: the best point, its value and gradient, and a covariance.

    The variances of separate terms hardly interact, but their curvatures differ by orders of magnitude, which
    BFGS would learn one step at a time.
    """
    variances = 1 / np.abs(gradient).clip(1)
    for _ in range(_SCOUTING_STEPS):
        reached, slope = objective(x + (step := variances * gradient))
        if reached == -np.inf or not np.isfinite(following := slope()).all():
            variances /= 3
            continue
        bends = step * (gradient - following)
        secants = np.divide(step**2, bends, out=np.full(len(x), np.inf), where=bends > 0)
        if reached > value:
            x, value, gradient = x + step, reached, following
        variances = np.minimum.reduce([secants, 10 * variances, 1 / np.abs(gradient).clip(1)])
    return x, value, gradient, np.diag(variances)


def maximise(
    objective: Objective,
    x: Array,
    covariance: Array | None = None,
    tolerance: float = 0.02,
    hasty: bool = False,
    share: Callable[[Array, Array], float] = lambda x, step: 1.0,
    is_known: Callable[[Array], bool] = lambda x: False,
) -> Peak:
    """BFGS, until it expects to gain less than `tolerance` twice in a row.

    With no `covariance` to start from it is slow to see a flat direction, so it waits longer. If `hasty`, it
    scouts for a covariance instead. `share` says how much of a step from a point may be taken. The search
    is given up at a point that `is_known`.
    """
    value, slope = objective(x)
    gradient, quiet, patient = slope(), 0, covariance is None and not hasty
    if covariance is None and hasty:
        x, value, gradient, covariance = _scout(objective, x, value, gradient)
    elif covariance is None:
        covariance = np.eye(len(x)) / max(np.abs(gradient).max(initial=0), 1)
    for _ in range(100 + 10 * len(x)):
        if is_known(x):
            return Peak(x, value, covariance, False)
        direction = covariance @ gradient
        quiet = quiet + 1 if gradient @ direction < 2 * tolerance else 0
        if quiet > (3 if patient else 1) or (quiet and gradient @ direction < _ROUNDING * abs(value)):
            return Peak(x, value, covariance, True)
        step = direction * min(1, _REACH / max(np.abs(direction).max(initial=0), 1e-300))
        step *= share(x, step)
        for _ in range(12):
            reached, slope = objective(x + step)
            if reached > value + 1e-4 * (gradient @ step) and np.isfinite(following := slope()).all():
                break
            step = step / 3
        else:
            break
        x, value, change, gradient = x + step, reached, gradient - following, following
        if (bend := step @ change) > 1e-14:
            spread = covariance @ change
            # An inverse that is too small everywhere would take a step for each direction to grow.
            growth = float(np.clip(bend / (change @ spread), 1, 4))
            covariance, spread = growth * covariance, growth * spread
            half = np.outer((bend + change @ spread) / (2 * bend) * step - spread, step / bend)
            covariance += half + half.T
        else:
            covariance = 2 * covariance
    return Peak(
        x, value, covariance, bool(gradient @ covariance @ gradient < 2 * max(tolerance, _NEGLIGIBLE))
    )


def curvature_at(objective: Objective, x: Array, steps: Array, central: bool = False) -> Array:
    """Minus the Hessian, from the gradient's change along each row of `steps`."""
    slope, changes = objective(x)[1](), []
    for step in steps:
        sides: list[Array] = []
        for sign in (1, -1):
            if central or not sides:
                value, moved = objective(x + sign * step)
                sides += [sign * (slope - moved())] if value > -np.inf else []
        changes.append(np.mean(sides, axis=0) if sides else step / step.dot(step))
    curvature = np.linalg.solve(steps, np.nan_to_num(changes))
    return (curvature + curvature.T) / 2


def laplace_covariance(objective: Objective, peak: Peak, central: bool = True) -> Array:
    """The inverse curvature, measured over a fraction of a standard deviation."""
    if not len(peak.x):
        return peak.covariance
    variances, axes = np.linalg.eigh(peak.covariance)
    steps = (axes * np.sqrt(variances.clip(1e-16, 1))).T
    small = central and len(steps) <= 12
    curvatures, axes = np.linalg.eigh(
        curvature_at(objective, peak.x, steps * (0.05 if len(steps) > 12 else 0.5), small)
    )
    return (axes / np.maximum(np.abs(curvatures), _REACH**-2)) @ axes.T
