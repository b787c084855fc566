"""Finds θ's mode, chooses how to integrate over θ, and collects the draws."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cofield._typing import Array
from cofield.inference._reproducible import reproducibly
from cofield.inference.approximate._axes import AxisRule
from cofield.inference.approximate._importance import ImportanceRule
from cofield.inference.approximate._marginal import MarginalPosterior
from cofield.inference.laplace._modes import ModeSearch
from cofield.inference.laplace._optimise import Peak, by_differences, in_haste, laplace_covariance, maximise
from cofield.inference.laplace._posterior import ApproximatePosterior, expand, first_point
from cofield.inference.laplace._propagation import ROUGHLY, searchable_posterior
from cofield.inference.mcmc._proposal import LARGEST_MAP
from cofield.inference.solvers._record import Recorder

# An error beyond which the slower rule is used, if it has few enough coordinates and a quick evaluation.
_GOOD_ENOUGH = 0.16
# In rough microseconds for a factorisation: those that allow several starts, and the slower rule.
_SEVERAL_STARTS, _AFFORDABLE = 3e3, 2e4


@dataclass(frozen=True, eq=False)
class Approximation:
    #: As a run's, with one chain.
    draws: dict[str, Array]
    #: Estimates of the largest error in a median, in posterior sds: of a parameter, and of some row's η.
    parameter_error: float
    latent_error: float


def _climb(posterior: MarginalPosterior, u: Array, covariance: Array | None) -> Peak:
    """The quadratics follow the search, so that each step needs few updates."""
    highest = -math.inf

    def objective(u: Array) -> tuple[float, Callable[[], Array]]:
        nonlocal highest
        found = posterior.at(u, ROUGHLY, most=3)
        if found.log_density > highest - 1:
            highest = max(found.log_density, highest)
            posterior.start_from(found)
        return found.log_density, found.gradient

    if len(posterior.space.discrete_coordinates):
        objective = by_differences(lambda u: posterior.at(u, ROUGHLY).log_density)  # type: ignore[assignment]
    # The rule measures the slope and curvature for itself, and is made again if these were far out.
    hasty = in_haste(posterior.solver.is_heavy, len(u))
    peak = maximise(objective, u, covariance, tolerance=0.02, hasty=hasty)
    if hasty and peak.converged:
        return peak
    return Peak(peak.x, peak.value, laplace_covariance(objective, peak, central=False), peak.converged)


def _rule(
    recorder: Recorder, rng: np.random.Generator, tick: Callable[[], None]
) -> tuple[AxisRule | ImportanceRule, bool]:
    """And whether the posterior seems to have one mode."""
    solver, space = recorder.solver, recorder.solver.problem.parameters
    (expansion, point), signed = first_point(solver), len(solver.problem.thresholded_rows) > 0
    u, covariance, single = point.u, None, True
    if solver.cost < _SEVERAL_STARTS and len(u) and not signed:
        modes = (
            search := ModeSearch(
                searchable_posterior(ApproximatePosterior(solver, expansion), u, rng), u, None, tick
            )
        ).modes(u, rng)
        expansion, u, covariance, single = (
            search.target.expansion,
            modes[0].u,
            modes[0].covariance,
            len(modes) == 1,
        )
    else:
        expansion = expand(solver, expansion, u, rng)
    posterior = MarginalPosterior(solver, expansion, tick)
    peak = _climb(posterior, u, covariance)
    rule, slower = (
        AxisRule(posterior, peak.x, peak.covariance),
        0 < len(u) <= LARGEST_MAP and solver.cost < _AFFORDABLE,
    )
    for _ in range(1 if slower else 2):
        rule = rule if (better := rule.refitted) is None else AxisRule(posterior, *better)
    if len(space.discrete_coordinates) or (slower and (signed or rule.error > _GOOD_ENOUGH)):
        return ImportanceRule(posterior, peak.x, peak.covariance, rng), single
    return rule, single


def approximate(
    recorder: Recorder, count: int, field_thin: int, rng: np.random.Generator, tick: Callable[[], None]
) -> Approximation:
    recorder = recorder.unfolded()
    problem, space = recorder.solver.problem, recorder.solver.problem.parameters
    shapes = {name: variable.shape for name, variable in space.estimated.items()} | {
        "beta": problem.coefficients.origin.shape
    }
    draws = {name: np.empty((1, count, *shape)) for name, shape in shapes.items()}
    draws |= {
        name: np.empty((1, math.ceil(count / field_thin), *shape)) for name, shape in recorder.shapes.items()
    }
    with reproducibly():
        rule, single = _rule(recorder, rng, tick)
        # The rules' own order would look like a chain that mixes badly.
        for place, (u, x) in zip(rng.permutation(count), rule.draws(count, rng), strict=True):
            theta, x = recorder.folded(space.theta(space.constrain(u)[0]), x)
            values = space.named(theta.values) | {"beta": problem.coefficients.natural(x[recorder.size :])}
            for name, value in values.items():
                draws[name][0, place] = value
            for name, value in recorder.store(theta, x).items() if place % field_thin == 0 else ():
                draws[name][0, place // field_thin] = value
    return Approximation(draws, rule.error if single else max(rule.error, 1.0), rule.latent_error)
