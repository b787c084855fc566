"""Chooses how the chains move, and tunes that.

Each method has a cost for an effective draw that it reaches if all goes well. The most promising is tuned and
its mixing measured; then the next, for as long as one still promises to do much better. Costs are counted in
rough microseconds and never by a clock, so that a seed gives the same choice on any day.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter

import numpy as np

from cofield._typing import Array
from cofield.fields.parameters._part import descendants
from cofield.inference.laplace._modes import ModeSearch
from cofield.inference.laplace._optimise import maximise
from cofield.inference.laplace._posterior import first_point
from cofield.inference.laplace._propagation import searchable_posterior
from cofield.inference.mcmc._joint import joint_cost
from cofield.inference.mcmc._map_chain import MapChain
from cofield.inference.mcmc._map_tuning import tune_following, tune_map
from cofield.inference.mcmc._mixing import measure_mixing
from cofield.inference.mcmc._path_chains import PathChain
from cofield.inference.mcmc._path_tuning import add_hops, refitted, tune_paths
from cofield.inference.mcmc._proposal import LARGEST_MAP
from cofield.inference.mcmc._ridges import arm_hops, escape_hops, ridge_hops
from cofield.inference.mcmc._scale_mixture import suits_scale_mixture
from cofield.inference.mcmc._target import Target
from cofield.inference.mcmc._tuning import MOST_SWEEPS, Tally, Tuning
from cofield.inference.solvers._dense import ProcessSolver
from cofield.inference.solvers._latent import LatentSolver
from cofield.inference.solvers._solver import Solver
from cofield.inference.solvers._terms import MarkovTerm

# The autocorrelation time to leave in stored draws. A few hundred parameters then all reach R-hat 1.01.
_TIME = 2.6
# That where such a draw would take over so many rough microseconds. A run that falls short is doubled.
_SLOW_TIME, _SLOW_DRAW = 4.0, 6e3
# A chain that leans on poor quadratics looks best when it has not found the tails that they miss.
_DISTRUST = 20
# On weak data, a pilot flatters any chain that has no guard against such tails by about this much.
_FLATTERY = 6
# A longer time than this, with quadratics that follow θ, is mostly the mark of one rare trap.
_TRAPPED_TIME = 12.0
# The cost of quadratics that follow θ, over that of fixed ones.
_UPDATES = 5
# The least that fitting the coordinates again is believed to leave.
_LEAST_SHARE_OF_COST = 0.65
# Of stochastic EM: each round discounts the outliers further, and shrinks the scale a few times.
_ROUNDS = 20


@dataclass(frozen=True, eq=False)
class _Trial:
    tuning: Tuning
    #: The autocorrelation time in sweeps, and the cost of that many.
    time: float
    cost: float
    #: Tunes the same method further, if that may do better.
    improved: "Callable[[], _Trial] | None" = None

    @property
    def aim(self) -> float:
        return _SLOW_TIME if self.tuning.cost * math.ceil(self.time / _TIME) > _SLOW_DRAW else _TIME

    @property
    def is_slow(self) -> bool:
        return self.time > 1.5 * self.aim

    @property
    def outlook(self) -> float:
        """The cost by which it is compared. A slow draw takes a whole sweep, though less would do."""
        if self.improved:
            return _LEAST_SHARE_OF_COST * self.cost
        return self.cost * (max(_SLOW_TIME / self.time, 1) if self.aim == _SLOW_TIME else 1)

    def margin(self, rival: "_Method") -> int:
        """How many times cheaper it must promise to be. Joint paths, unlike a map, can stick in an arm."""
        return 8 if self.time <= _TIME and not (self.tuning.is_joint and rival.is_map) else 3

    def thinned(self, time: float) -> Tuning:
        """For this autocorrelation time. A path that is a little longer serves for part of a sweep."""
        tuning, needed = self.tuning, min(time / self.aim, 2 + time / 4.5, MOST_SWEEPS)
        if tuning.dynamics is None or self.aim == _TIME:
            return replace(tuning, sweeps_per_draw=math.ceil(needed) if needed < 3 else round(needed))
        sweeps = max(round(needed), 1)
        steps = round(tuning.dynamics.steps * max(needed / sweeps, 1))
        cost = tuning.cost * steps / tuning.dynamics.steps
        return replace(
            tuning, sweeps_per_draw=sweeps, dynamics=replace(tuning.dynamics, steps=steps), cost=cost
        )

    @property
    def time_with_weak_data(self) -> float:
        """A pilot can miss the tails where a quadratic is poor, so a slow chain gets twice the sweeps.

        Quadratics that follow θ are seldom poor, and joint paths hardly lean on theirs. Where those chains
        are costly, or the pilot did meet a trap, the run itself shows if it needs more.
        """
        tuning = self.tuning
        if self.time <= _TIME or ((tuning.following or tuning.is_joint) and tuning.cost > _SLOW_DRAW):
            return self.time
        return min(2 * self.time, _TRAPPED_TIME if tuning.following else math.inf)


@dataclass(frozen=True)
class _Method:
    #: The cost of an effective draw if all goes well.
    hope: float
    tune: Callable[[], _Trial | None]
    joint: bool = False
    is_map: bool = False


def _has_weak_data(target: Target) -> bool:
    """Quadratics that span so much of η change with θ, most of all in tails that a pilot seldom visits."""
    if not (target.space.size and target.expansion is not None and isinstance(target.solver, LatentSolver)):
        return False
    return bool(np.median(target.expansion.sd / target.solver.responses.unit) > 0.5)


def _search(solver: Solver, rng: np.random.Generator, tick: Callable[[], None]) -> tuple[ModeSearch, Array]:
    """A search for θ's modes, and the u from which it is to start."""
    expansion, point = first_point(solver)
    target = Target.of(solver, expansion)
    posterior = searchable_posterior(target, point.u, rng)
    hidden = target.start(point, rng) if len(solver.problem.thresholded_rows) else None
    return ModeSearch(posterior, point.u, hidden, tick), point.u


def _search_given_scores(
    solver: Solver, rng: np.random.Generator, tick: Callable[[], None]
) -> tuple[ModeSearch, Array]:
    """The same for a scale mixture, after stochastic EM, since gross outliers inflate the scale at first."""
    target, u = Target.of(solver, None), first_point(solver)[1].u.copy()
    smooth, scores, covariance = target.space.smooth, None, None
    for _ in range(_ROUNDS):
        scores = target.start(target.at(u, scores), rng)
        search = ModeSearch(target, u, scores, tick)
        peak = maximise(search.objective, u[:smooth].copy(), covariance, tolerance=0.3)
        u[:smooth], covariance = peak.x, peak.covariance
    return search, u


class _WarmUp:
    def __init__(
        self, solver: Solver, rng: np.random.Generator, tick: Callable[[], None], wary: bool
    ) -> None:
        self.solver, self.space, self.rng, self.tick = solver, solver.problem.parameters, rng, tick
        self.mixture, hidden = suits_scale_mixture(solver), len(solver.problem.thresholded_rows)
        self.search, start = (_search_given_scores if self.mixture else _search)(solver, rng, tick)
        self.modes = self.search.modes(start[: self.space.smooth], rng)
        self.target = Target.of(solver, self.search.target.expansion)
        #: False once the quadratics are known to be a poor guide.
        self.sound = not (wary or _has_weak_data(self.target))
        #: The cost of an effective draw at which a method is given up.
        self.to_beat, rows = math.inf, len(solver.problem.y)
        #: What Python adds for each field and each parameter.
        self.overhead = 60 * sum(1 for field in self.space.fields for _ in descendants(field)) + 20 * len(
            self.space.blocks
        )
        #: The costs of θ's density, of its gradient, and of a step of the whitened terms.
        self.value = 100 + self.overhead + solver.cost + rows / 20 + hidden**2 / 15 + rows * self.mixture
        self.gradient = 2.5 * self.value + solver.cost / 2
        self.step = 30 + 2 * solver.solve_cost + rows / 20 if self.target.expansion is not None else 0.0

    def _measure(
        self,
        chain: MapChain | PathChain,
        evaluation: float,
        step: float = 0.0,
        record: Callable[[], None] = lambda: None,
    ) -> _Trial:
        def after_sweep() -> None:
            record()
            self.tick()

        chain.tally, tuning = Tally(), chain.tuning
        time, sweeps = measure_mixing(chain, self.to_beat / evaluation, self.rng, after_sweep)
        # A hop needs no gradient.
        sweep = evaluation * chain.tally.evaluations / sweeps + step * tuning.leapfrog_steps
        sweep -= (evaluation - self.value) * tuning.tries_of_hops
        # New scores need a factorisation.
        sweep += self.value * self.mixture
        return _Trial(replace(tuning, cost=sweep), time, time * sweep)

    def _map(self) -> _Trial:
        chain, time, sound = tune_map(self.search, self.modes, self.rng, self.tick)
        if time is not None and self.sound:
            sweep = (
                self.value * (1 + sum(move.singles for move in chain.tuning.moves))
                + self.step * chain.tuning.leapfrog_steps
            )
            return _Trial(replace(chain.tuning, cost=sweep), 1.0, 0.0)
        self.sound &= sound
        if self.sound and self.search.auxiliary is None and not self.solver.is_heavy:
            hops = escape_hops(self.search.objective, self.modes[0], chain.tuning.moves[0].proposal)
            chain.tuning = replace(chain.tuning, hops=tuple(hops))
        trial = self._measure(chain, self.value, self.step)
        return trial if self.sound else replace(trial, cost=_DISTRUST * trial.cost)

    @property
    def _guards_following(self) -> bool:
        """With weak data, z holds θ in a far tail against any long move. Single moves soon lead back."""
        return not self.sound and 2 * _UPDATES * self.value <= _SLOW_DRAW

    def _following(self) -> _Trial:
        chain = tune_following(self.target, self.modes, self.rng, self.tick)
        if self._guards_following:
            chain.tuning = chain.tuning.thinned(1)
        trial = self._measure(chain, _UPDATES * self.value, self.step)
        return replace(trial, cost=trial.cost / _FLATTERY) if self._guards_following else trial

    def _add_ridges(self, chain: PathChain) -> None:
        """The warp sees to a vanishing sd's tail, unless it is an arm, and a remix to its loadings' tails."""
        space, hops = self.space, chain.tuning.hops
        if len(chain.moving) == space.size:
            served = {*space.vanishing, *(j for hop in hops for j in hop.index)}
            served.update(j for remix in chain.remixes for j in remix.index)
            ridges = ridge_hops(self.search.objective, self.modes[0], sorted({*range(space.size)} - served))
            arms = arm_hops(self.search.objective, self.modes[0], space.vanishing)
            chain.tuning = replace(chain.tuning, hops=(*hops, *ridges, *arms))

    def _paths(self, evaluation: float, **kind: bool) -> _Trial | None:
        chain = tune_paths(
            self.target, self.modes, self.to_beat / evaluation / _TIME, self.rng, self.tick, **kind
        )
        if chain is None:
            return None
        if not kind:
            add_hops(chain, self.rng, self.tick)
            self._add_ridges(chain)
        visited, slopes = [], []

        def record() -> None:
            visited.append(chain.point.u)
            slopes.append(chain.phase().point.slope)

        trial = self._measure(chain, evaluation, record=record)

        def improved() -> _Trial:
            """The first pilots are too short to fit a slow chain's coordinates, or to show every funnel."""
            self.to_beat = trial.cost
            other = refitted(self.solver, chain, np.array(visited), np.array(slopes), self.rng, self.tick)
            if (second := self._measure(other, evaluation)).cost > 1.5 * trial.cost:
                return self._longer(chain, trial, evaluation)
            if second.is_slow:
                return self._longer(other, second, evaluation)
            # A quick pilot is a short one, and may have missed the tail that slowed the first.
            cost = max(second.cost, _LEAST_SHARE_OF_COST * trial.cost)
            return replace(second, time=cost / second.tuning.cost, cost=cost)

        doubt = 1 if self.sound or kind else _DISTRUST
        unfinished = trial.is_slow or chain.dynamics.funnels is not None
        return replace(trial, cost=doubt * trial.cost, improved=improved if unfinished else None)

    def _longer(self, chain: PathChain, trial: _Trial, evaluation: float) -> _Trial:
        """Along a long tail, one long path goes further than several short ones."""
        if not trial.is_slow:
            return trial
        steps = math.ceil(chain.dynamics.steps * min(math.sqrt(trial.time / 1.5), 3))
        chain.use(replace(chain.dynamics, steps=steps))
        self.to_beat = trial.cost
        other = self._measure(chain, evaluation)
        return other if other.cost < 1.2 * trial.cost else trial

    def _joint_effort(self, solver: LatentSolver) -> float:
        """Joint paths' evaluations for an effective draw, over the fourth root of the dimension.

        Their coordinates are fixed, so they suffer where θ changes how tightly the data hold the terms, as a
        noise variance, a dispersion or the loadings of dense processes do. A short pilot seldom shows it.
        """
        if len(solver.problem.gaussian_rows):
            return 5.5
        loaded = isinstance(solver, ProcessSolver) and self.space.loadings
        return 12 if self.sound and (solver.responses.estimated or loaded) else 1.4

    def methods(self) -> Iterator[_Method]:
        solver, size, refresh = self.solver, self.space.size, 3 * self.step
        if size == self.space.smooth <= LARGEST_MAP:
            doubt = 1 if self.sound else _DISTRUST
            yield _Method(doubt * (self.value + refresh) * (1 + (size / 8) ** 2), self._map, is_map=True)
            if self.step and size:
                sweep = _UPDATES * self.value * (2 / _FLATTERY if self._guards_following else 1) + refresh
                yield _Method(sweep * (1 + (size / 8) ** 2), self._following)
        if not len(self.space.continuous_coordinates) and 0 < size == self.space.smooth <= LARGEST_MAP:
            return
        if size:
            yield _Method(self.gradient * (3 + size**0.5 / 2), partial(self._paths, self.gradient))
        if size and isinstance(solver, LatentSolver) and not self.mixture:
            cost = joint_cost(solver) + self.overhead
            hope = cost * (size + solver.size) ** 0.25 * self._joint_effort(solver)
            yield _Method(hope, partial(self._paths, cost, joint=True), joint=True)
            if self.step and any(isinstance(term, MarkovTerm) for term in solver.terms):
                yield _Method(3 * hope, partial(self._paths, cost, joint=True, centred=False), joint=True)


def warm_up(
    solver: Solver, rng: np.random.Generator, tick: Callable[[], None] = lambda: None, wary: bool = False
) -> Tuning:
    """`tick` is called at each evaluation or sweep. If `wary`, fixed quadratics are not trusted."""
    warming, trials = _WarmUp(solver, rng, tick, wary), list[_Trial]()
    waiting, joint_cost_seen = list(warming.methods()), 0.0

    def expected(method: _Method) -> float:
        """Where one joint method has done badly, the other is likely to."""
        return math.sqrt(method.hope * max(method.hope, joint_cost_seen * method.joint))

    while waiting:
        waiting.sort(key=expected)
        method, best = waiting.pop(0), min(trials, key=attrgetter("cost"), default=None)
        least = math.inf if best is None else best.cost
        if best is not None and least < best.margin(method) * method.hope:
            continue
        warming.to_beat = min([least, *(4 * expected(each) for each in waiting)])
        if (trial := method.tune()) is not None:
            trials.append(trial)
        elif warming.to_beat < least:
            waiting.append(replace(method, hope=3 * warming.to_beat))
        if method.joint:
            joint_cost_seen = warming.to_beat if trial is None else trial.cost
    while (best := min(trials, key=attrgetter("outlook"))).improved:
        trials[trials.index(best)] = best.improved()
    if not warming.sound:
        return best.thinned(best.time_with_weak_data)
    fixed = best.tuning.expansion is not None and bool(best.tuning.moves) and not best.tuning.following
    return replace(best.thinned(best.time), trusting=fixed)
