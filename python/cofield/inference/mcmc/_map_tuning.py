"""Tunes moves through a transport map, which suit a θ of few coordinates."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp, softmax

from cofield._typing import Array
from cofield.inference.laplace._modes import Mode, ModeSearch
from cofield.inference.laplace._optimise import laplace_covariance
from cofield.inference.laplace._posterior import expand
from cofield.inference.laplace._propagation import PropagatedPosterior, Propagation
from cofield.inference.mcmc._jumps import jump_ends
from cofield.inference.mcmc._map_chain import MapChain
from cofield.inference.mcmc._map_fitting import fit_proposal
from cofield.inference.mcmc._pilots import (
    learn_from_chain,
    match_proposals,
    pilot,
    recentre,
    tune_moves,
    tune_path,
)
from cofield.inference.mcmc._proposal import Proposal
from cofield.inference.mcmc._target import FollowingTarget, ScaleMixtureTarget, Target
from cofield.inference.mcmc._tuning import Move, Tuning
from cofield.inference.solvers._latent import LatentSolver

# The autocorrelation time assumed where θ's marginal density cannot be evaluated.
_UNKNOWN_TIME = 12.0
# If a proposal promises less than this, the promise is not checked by a chain.
_EASY_TIME = 3.0
# Where a variance is large, binary data act as walls, and z needs more steps than at the mode. They are cheap
# beside quadratics that follow θ.
_FOLLOWING_STEPS = 9
# So many draws of the auxiliary vector, so many sweeps apart, stand for its whole posterior.
_AVERAGED, _SWEEPS_APART = 6, 50


def _singles(time: float) -> float:
    """Moves of one coordinate for each joint move: none if the proposal is nearly exact, and at most two."""
    return min(max(time - 1.5, 0) / 8, 2.0)


def _with_singles(tuning: Tuning, time: float) -> Tuning:
    moves = (replace(move, singles=max(move.singles, _singles(time))) for move in tuning.moves)
    return replace(tuning, moves=tuple(moves))


def _follow_chain(chain: MapChain, rng: np.random.Generator, tick: Callable[[], None]) -> MapChain:
    """Takes the approximations to where a chain goes, when the data are too weak for quadratics to tell."""
    tuning = chain.tuning
    for sweeps in (150, 300, 300, 600):
        chain.tuning = _with_singles(chain.tuning, _UNKNOWN_TIME)
        visited = pilot(chain, sweeps, rng, tick)[1]
        tuning, time, covered = match_proposals(tuning, visited, rng)
        if covered:
            break
        # One of the draws, since a mean of valid points need not be valid.
        distances = np.abs(visited - visited.mean(axis=0)) / visited.std(axis=0).clip(1e-300)
        origin = visited[distances.max(axis=1).argmin()]
        target = Target.of(
            chain.target.solver, expand(chain.target.solver, chain.target.expansion, origin, rng)
        )
        tuning = replace(tuning, expansion=target.expansion, origin=origin)
        chain = MapChain.starting(target, tuning, rng, spread=0.5)
        tune_path(chain, rng, tick)
        tuning = chain.tuning
    chain.tuning = _with_singles(tuning, time)
    return chain


def _fit_to_average(chain: MapChain, rng: np.random.Generator, tick: Callable[[], None]) -> MapChain:
    """Fits the proposal to the mean of θ's densities given some of a pilot's auxiliary vectors.

    Their normalising constants are found by reverse logistic regression (Geyer 1994).
    """
    (move,), visited, held = chain.tuning.moves, [], []
    pilot(chain, _SWEEPS_APART, rng, tick)
    for _ in range(_AVERAGED):
        visited.append(pilot(chain, _SWEEPS_APART, rng, tick)[1][::7])
        held.append(chain.point.auxiliary)

    def given_each(u: Array) -> Array:
        tick()
        return np.array([chain.target.at(u, each).log_density for each in held])

    table = np.array([given_each(u) for u in np.vstack(visited)])
    constants = table.max(axis=0)
    for _ in range(20):
        constants += np.log(_AVERAGED * softmax(table - constants, axis=1).mean(axis=0))
    proposal, time = fit_proposal(lambda u: float(logsumexp(given_each(u) - constants)), move.proposal, rng)
    # No one vector's density is as wide as their mean, which about trebles the time.
    chain.tuning = replace(
        chain.tuning, moves=(replace(move, proposal=proposal, singles=_singles(3 * time)),)
    )
    return chain


def tune_map(
    search: ModeSearch, modes: Sequence[Mode], rng: np.random.Generator, tick: Callable[[], None]
) -> tuple[MapChain, float | None, bool]:
    """A tuned chain, its autocorrelation time if that is known, and whether the approximations are sound."""
    target, mode = Target.of(search.target.solver, search.target.expansion), modes[0]
    marginal, moves, time = search.auxiliary is None, [], 1.0
    if len(mode.u):
        proposal = Proposal.gaussian(mode.u, mode.covariance)
        if marginal:
            proposal, time = fit_proposal(search.log_density, proposal, rng, target.solver.is_heavy)
        else:
            time = _UNKNOWN_TIME
        moves.append(Move(0, len(mode.u), proposal, 0.0, _singles(time)))
    tuning = Tuning(tuple(moves), target.expansion, mode.u, modes=jump_ends(modes))
    chain, sound = MapChain.starting(target, tuning, rng, spread=0.5), True
    if not marginal:
        averaged = moves and isinstance(target, ScaleMixtureTarget)
        chain = (_fit_to_average if averaged else learn_from_chain)(chain, rng, tick)
    tune_path(chain, rng, tick)
    if target.expansion is not None and not (
        sound := recentre(chain, rng, tick, not isinstance(search.target, PropagatedPosterior))
    ):
        chain = _follow_chain(chain, rng, tick)
    known = tune_moves(chain, rng, tick).sweeps_per_draw == 1 and sound and time < _EASY_TIME
    return chain, time if known else None, sound


def tune_following(
    target: Target, modes: Sequence[Mode], rng: np.random.Generator, tick: Callable[[], None]
) -> MapChain:
    """A tuned chain whose quadratics follow θ."""
    assert isinstance(target.solver, LatentSolver) and target.expansion is not None
    search = ModeSearch(
        PropagatedPosterior(Propagation(target.solver, target.expansion)), modes[0].u, None, tick
    )
    peak = search.settle(modes[0].u, rng)
    proposal, time = fit_proposal(
        search.log_density, Proposal.gaussian(peak.x, laplace_covariance(search.objective, peak)), rng
    )
    moves = (Move(0, len(peak.x), proposal, 0.0, _singles(time)),)
    tuning = Tuning(moves, search.target.expansion, peak.x, modes=jump_ends(modes), following=True)
    chain = MapChain.starting(FollowingTarget(target.solver, tuning.expansion), tuning, rng, spread=0.5)
    tune_path(chain, rng, tick)
    chain.tuning = replace(chain.tuning, leapfrog_steps=max(chain.tuning.leapfrog_steps, _FOLLOWING_STEPS))
    tune_moves(chain, rng, tick)
    return chain
