"""Learns the approximations that the chains share: of the likelihood, and of θ's posterior."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import groupby, pairwise

import numpy as np

from cofield._typing import Array
from cofield.fields._names import Path
from cofield.inference._importance import fit_proposal
from cofield.inference._optimise import LogDensity, laplace_covariance, maximise
from cofield.inference._parameters import Block, ParameterSpace
from cofield.inference._proposal import Proposal
from cofield.inference._quadratic import Expansion
from cofield.inference._solver import Solver
from cofield.inference._structure import SingularError
from cofield.inference._sweep import Move, Tuning, Walker
from cofield.inference._target import Point, Target

# The transport map has about 1.5 d² parameters, so more coordinates than this are moved in blocks.
_LARGEST_BLOCK = 24
# A negative one overshoots the centre, which averages out faster than independent draws do.
_PERSISTENCES = (-0.3, 0.4, 0.75, 0.92, 0.98)
# The autocorrelation time assumed where θ's marginal density cannot be evaluated.
_UNKNOWN_TIME, _MOST_SWEEPS = 12.0, 12
_SLOPE_POINTS, _NUDGE = 12, 0.01


def first_point(solver: Solver) -> tuple[Target, Point]:
    """A valid point to start from. A model that has none is refused, with the reason."""
    problem, expansion = solver.problem, None
    if len(curved := problem.curved):
        rough = np.empty(len(problem.y))
        for j, family in enumerate(problem.families):
            mine = problem.outcome == j
            rough[mine] = family.rough_predictor(problem.y[mine], problem.trials[mine])
        expansion = Expansion((rough - problem.offset)[curved], np.zeros(len(curved)))
    target, starts = Target.of(solver, expansion), problem.parameters.starts()
    points = [target.at(u, None) for u in starts]
    rng = np.random.default_rng(0)
    while len(points) < 40 and all(point.log_density == -math.inf for point in points):
        points.append(target.at(starts[0] + rng.normal(0, 2, len(starts[0])), None))
    best = max(points, key=lambda point: point.log_density)
    if best.log_density > -math.inf:
        return target, best
    error = points[0].error
    if isinstance(error, SingularError):
        raise error.explain()
    raise ValueError(
        f"the posterior could not be evaluated anywhere ({error or 'its density is zero or not finite'}); "
        "check the priors' ranges, and that the data identify every coefficient that has a flat prior"
    ) from error


def _expand(target: Target, u: Array, rng: np.random.Generator) -> Target:
    """Matches the quadratics to the posterior of η at this θ: Newton steps, first on the mean alone."""
    white = None
    for step in range(50):
        given, old = target.at(u, None).given, target.expansion
        if given is None or old is None:
            break
        design = given.likelihood.curved
        change, sd = design @ given.root.color(given.centre) - old.mean, old.sd
        settled = (np.abs(change) < 0.02 + 0.1 * sd).all()
        if settled and white is not None:
            break
        if settled or step == 25:
            white = rng.standard_normal((len(given.centre), 64))
            sd = np.sqrt(np.mean((design @ given.root.color(white)) ** 2, axis=1)).clip(max=2)
        target = Target.of(target.solver, Expansion(old.mean + change.clip(-1, 1) / (1 + step // 10), sd))
    return target


def _spans(space: ParameterSpace) -> list[slice]:
    """The coordinates that move together: all, unless the field has separate parts or they are too many."""

    def part(block: Block) -> Path:
        return () if block.path in space.outcomes else space.field._separate_part(block.path)

    spans = []
    for _, group in groupby((block for block in space.blocks if not block.coordinates.white), part):
        blocks = list(group)
        start, stop = blocks[0].span.start, blocks[-1].span.stop
        ends = np.linspace(start, stop, math.ceil((stop - start) / _LARGEST_BLOCK) + 1).astype(int).tolist()
        spans += [slice(*pair) for pair in pairwise(ends)]
    return spans


def _singles(time: float) -> float:
    """Moves of one coordinate for each joint move: none if the proposal is nearly exact, and at most two."""
    return min(max(time - 1.5, 0) / 8, 2.0)


def _pilot(
    walker: Walker, sweeps: int, rng: np.random.Generator, tick: Callable[[], None]
) -> tuple[Array, Array]:
    """The mean probabilities of acceptance over some sweeps, and the values of u that they visit."""
    accepted, visited = [], []
    for number in range(sweeps):
        walker.sweep(number, rng)
        accepted.append(list(walker.accepted))
        visited.append(walker.point.u)
        tick()
    return np.mean(accepted, axis=0), np.array(visited)


def _tune_path(walker: Walker, rng: np.random.Generator, tick: Callable[[], None]) -> None:
    """Picks the fewest Hamiltonian steps that are nearly always accepted."""
    if walker.target.expansion is None:
        return
    # With too few steps z would not move, and they would be judged where the chain never is.
    walker.tuning = replace(walker.tuning, leapfrog_steps=6)
    _pilot(walker, 6, rng, tick)
    for steps in (2, 3, 4, 6, 9, 14, 24):
        walker.tuning = replace(walker.tuning, leapfrog_steps=steps)
        if np.mean([walker.target.refresh(walker.point, rng, steps) for _ in range(25)]) > 0.8:
            break


def _remainder_slope(walker: Walker, move: Move, tick: Callable[[], None]) -> Array:
    """The gradient of R(x) in the move's white coordinates, with z held fixed."""
    point, span, slope = walker.point, slice(move.start, move.stop), []
    white = move.proposal.whiten(point.u[span])[0]
    for step in _NUDGE * np.eye(len(white)):
        tick()
        nudged = walker.evaluate(span, move.proposal.color(white + step)[0])
        slope.append((nudged.remainder - point.remainder) / _NUDGE if nudged.log_density > -math.inf else 0.0)
    return np.array(slope)


def _recentre(walker: Walker, rng: np.random.Generator, tick: Callable[[], None]) -> None:
    """Moves each proposal from θ's approximate posterior, to which it was fitted, onto the exact one.

    The gap between them, in standard deviations, grows as the root of the field's size. Tilting N(0, I) by
    exp R moves its mean by the mean slope of R, which a few points give far better than their own mean does.
    """
    slopes = []
    for _ in range(_SLOPE_POINTS):
        _pilot(walker, 1, rng, tick)
        slopes.append([_remainder_slope(walker, move, tick) for move in walker.tuning.moves])
    moves = []
    for move, found in zip(walker.tuning.moves, zip(*slopes, strict=True), strict=True):
        mean, noise = np.mean(found, axis=0), np.var(found, axis=0, ddof=1).sum() / _SLOPE_POINTS
        # James and Stein's shrinkage: a slope that may be noise alone moves nothing.
        shift = mean * (1 - noise / mean.dot(mean)) if mean.dot(mean) > noise else 0 * mean
        moves.append(replace(move, proposal=move.proposal.shifted(shift)))
    walker.tuning = replace(walker.tuning, moves=tuple(moves))


def _tune_moves(walker: Walker, rng: np.random.Generator, tick: Callable[[], None]) -> Tuning:
    """Picks how far each move reaches, and the sweeps between stored draws."""
    tuning, count = walker.tuning, len(walker.tuning.moves)
    # A move accepted with probability a and of persistence c cuts the autocorrelation by about a (1 − c).
    best, chosen = np.zeros(count), np.zeros(count)
    for persistence in _PERSISTENCES:
        if (best >= 0.7 * (1 - persistence)).all():
            break
        walker.tuning = replace(
            tuning, moves=tuple(replace(move, persistence=persistence) for move in tuning.moves)
        )
        gains = _pilot(walker, 60, rng, tick)[0][:-1] * (1 - persistence)
        chosen, best = np.where(gains > best, persistence, chosen), np.maximum(gains, best)
    moves = tuple(
        replace(move, persistence=float(each)) for move, each in zip(tuning.moves, chosen, strict=True)
    )
    sweeps = math.ceil(min(0.25 / max(best.min(initial=1), 0.01) ** 1.5, _MOST_SWEEPS))
    walker.tuning = replace(tuning, moves=moves, sweeps_per_draw=sweeps)
    return walker.tuning


def _learn_from_chain(walker: Walker, rng: np.random.Generator, tick: Callable[[], None]) -> Walker:
    """Refits the proposals to a chain's own draws, for when θ's marginal density cannot be evaluated."""
    for sweeps in (100, 200, 400):
        _tune_path(walker, rng, tick)
        tuning = _tune_moves(walker, rng, tick)
        visited, point = _pilot(walker, sweeps, rng, tick)[1], walker.point
        moves = []
        for move in tuning.moves:
            span = slice(move.start, move.stop)
            covariance = np.atleast_2d(np.cov(visited[:, span].T))
            floor = 0.05 * np.diag(covariance.diagonal() + move.proposal.scale**2)
            proposal = Proposal.gaussian(visited[:, span].mean(axis=0), covariance + floor)
            moves.append(replace(move, proposal=proposal))
        walker = Walker(
            walker.target, replace(tuning, moves=tuple(moves), origin=point.u), point.u, point.auxiliary
        )
    return walker


def warm_up(solver: Solver, rng: np.random.Generator, tick: Callable[[], None] = lambda: None) -> Tuning:
    """`tick` is called at each evaluation of the posterior."""
    target, point = first_point(solver)
    space, u, signed = target.space, point.u.copy(), len(solver.problem.signed) > 0
    spans, marginal = _spans(space), not signed and space.smooth == space.size
    auxiliary = target.start(point, rng) if signed else None

    def along(span: slice) -> LogDensity:
        near = target.at(u.copy(), auxiliary) if len(spans) > 1 else None

        def log_density(values: Array) -> float:
            tick()
            moved = np.concatenate([u[: span.start], values, u[span.stop :]])
            return target.at(moved, auxiliary, near, span).log_density

        return log_density

    # The quadratics depend on θ's mode and the mode on them, as each block's mode does on the others.
    covariances: list[Array | None] = [None] * len(spans)
    for _ in range(6):
        target, before = _expand(target, u, rng), u.copy()
        distance = 0.0
        for k, span in enumerate(spans):
            u[span], covariances[k] = mode, covariance = maximise(along(span), u[span].copy(), covariances[k])
            distance = max(distance, (np.abs(mode - before[span]) / np.sqrt(covariance.diagonal())).max())
        if distance < 0.5 or (target.expansion is None and len(spans) == 1):
            break
    moves, slowest = [], 1.0
    for span, guess in zip(spans, covariances, strict=True):
        assert guess is not None
        proposal = Proposal.gaussian(u[span].copy(), laplace_covariance(along(span), u[span], guess))
        proposal, time = fit_proposal(along(span), proposal, rng) if marginal else (proposal, _UNKNOWN_TIME)
        slowest = max(slowest, time)
        moves.append(Move(span.start, span.stop, proposal, 0.0, _singles(time)))
    walker = Walker.starting(target, Tuning(tuple(moves), target.expansion, u), rng, spread=0.5)
    if not marginal:
        walker = _learn_from_chain(walker, rng, tick)
    _tune_path(walker, rng, tick)
    if marginal and target.expansion is not None:
        _recentre(walker, rng, tick)
    tuning = _tune_moves(walker, rng, tick)
    return replace(
        tuning, sweeps_per_draw=max(tuning.sweeps_per_draw, min(math.ceil(slowest / 3), _MOST_SWEEPS))
    )
