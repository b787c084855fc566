"""Tunes Hamiltonian paths on a pilot chain."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter

import numpy as np

from cofield._typing import Array
from cofield.inference.laplace._modes import Mode
from cofield.inference.laplace._posterior import expand
from cofield.inference.mcmc._dynamics import Dynamics
from cofield.inference.mcmc._funnels import Funnels, fit_funnels
from cofield.inference.mcmc._hops import hop_through, hopping_groups
from cofield.inference.mcmc._jumps import jump_ends
from cofield.inference.mcmc._logarithms import logarithm_tables
from cofield.inference.mcmc._path_chains import PathChain
from cofield.inference.mcmc._pilots import pilot
from cofield.inference.mcmc._sampler import Sampler
from cofield.inference.mcmc._target import Target
from cofield.inference.mcmc._tuning import Tuning
from cofield.inference.mcmc._warp import Warp, fit_rates, fit_strengths
from cofield.inference.problem._parameters import ParameterSpace
from cofield.inference.solvers._solver import Solver
from cofield.priors._coordinates import White

_ACCEPTANCE, _LONGEST_STEP, _MOST_STEPS = 0.8, 1.0, 200
#: The sweeps in each stage. After each, the coordinates are fitted to what it saw.
_STAGES = (30, 60, 120)
#: In units of the slowest direction's standard deviation, a path is a little over a quarter turn.
_ANGLE = 1.85
_HOP_PILOT, _LEAST_HOP_ACCEPTANCE = 300, 0.2


def _power(matrix: Array, function: Callable[[Array], Array]) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * function(values)) @ vectors.T


def _log_metric(positions: Array, gradients: Array) -> Array:
    """The log of the M that makes the two covariances alike, M⁻¹ᐟ² C M⁻¹ᐟ² = M¹ᐟ² G M¹ᐟ².

    For a Gaussian it is the covariance itself, from far fewer draws than that needs alone.
    """
    ridge = 2 * np.eye(positions.shape[1])
    spread, stiffness = (
        (each.T @ each + ridge)
        for each in (positions - positions.mean(axis=0), gradients - gradients.mean(axis=0))
    )
    root, inverse = _power(stiffness, np.sqrt), _power(stiffness, lambda values: values**-0.5)
    return _power(inverse @ _power(root @ spread @ root, np.sqrt) @ inverse, np.log)


def _shrunk_metric(positions: Array, gradients: Array) -> Array:
    """Its root, with the diagonal and the rest each kept as far as two halves of the draws agree on it."""
    whole, first, second = (
        _log_metric(positions[span], gradients[span])
        for span in (slice(None), slice(len(positions) // 2), slice(len(positions) // 2, None))
    )
    identity = np.eye(len(whole))
    result = whole.trace() / len(whole) * identity
    for mask in identity, 1 - identity:
        a, b, own = ((each - each.trace() / len(each) * identity) * mask for each in (first, second, whole))
        agreement = max(2 * np.vdot(a, b) / max(np.vdot(a, a) + np.vdot(b, b), 1e-300), 0)
        result += own * 2 * agreement / (1 + agreement)
    return _power(result, lambda values: np.exp(values / 2))


def _latent_units(space: ParameterSpace, slopes: Array) -> Array | float:
    """Each whitened value's sd given the rest, from the spread of its gradient.

    A parameter's processes can turn into one another, and a pilot sees little of that, so they share theirs.
    """
    variances = slopes.var(axis=0)
    units = [
        np.tile(own.mean(axis=0).clip(1) ** -0.5, len(own))
        for block in space.blocks
        if isinstance(block.coordinates, White)
        for own in [variances[block.span].reshape(-1, block.coordinates.length)]
    ]
    return np.concatenate(units) if units else 1.0


def _rates(space: ParameterSpace, centre: Array, covariance: Array) -> Array:
    return fit_rates(centre, covariance, list(map(space.continuous_coordinates.searchsorted, space.loadings)))


def _with_angle(dynamics: Dynamics, step: float, angle: float) -> Dynamics:
    steps = min(max(math.ceil(angle / step - 0.2), 1), _MOST_STEPS)
    return replace(dynamics, step=min(step, angle / steps), steps=steps)


@dataclass(frozen=True, eq=False)
class _InWarp:
    """A pilot's draws and gradients, in the q of some dynamics."""

    dynamics: Dynamics
    positions: Array
    gradients: Array

    @staticmethod
    def of(old: Dynamics, visited: Array, slopes: Array, new: Dynamics) -> "_InWarp":
        """With the new warp, centred on the draws, and with the old root carried over."""
        warp = new.warp
        root = warp.jacobian(middle := np.median(visited, axis=0)) @ old.root_at(middle)
        centre = (warped := warp.forward(visited)).mean(axis=0)
        gradients = np.array([warp.carry(*pair)[1] for pair in zip(visited, slopes, strict=True)]) @ root
        return _InWarp(
            replace(new, centre=centre, root=root), np.linalg.solve(root, (warped - centre).T).T, gradients
        )

    @property
    def misfit(self) -> float:
        """The variance of the forces, with each coordinate on its best scale. It is zero for a Gaussian."""
        q, g = self.positions, self.gradients - self.gradients.mean(axis=0)
        return float(2 * (q.std(axis=0) * g.std(axis=0) + (q * g).mean(axis=0)).sum())


class _Adaptation:
    def __init__(self, chain: PathChain, rng: np.random.Generator, tick: Callable[[], None]) -> None:
        self.chain, self.rng, self.tick = chain, rng, tick
        self.step, self.angle = chain.dynamics.step, _ANGLE

    def run(self, sweeps: int, most_steps: int = _MOST_STEPS) -> tuple[Array, Array]:
        """Adapts the step by Robbins and Monro's rule. Returns the values of u, and the gradients there."""
        chain, visited, slopes, logs = self.chain, [], [], []
        for number in range(sweeps):
            steps = min(max(round(self.angle / self.step * self.rng.uniform(0.65, 1.35)), 1), most_steps)
            accepted = chain.try_path(self.rng, self.step, steps)
            self.step = min(
                max(
                    self.step * math.exp((accepted - _ACCEPTANCE) * 1.5 / (number + 2) ** 0.5),
                    chain.shortest_step,
                ),
                _LONGEST_STEP,
            )
            slopes.append(chain.phase().point.slope)
            visited.append(chain.point.u)
            logs.append(math.log(self.step))
            chain.other_moves(number, self.rng)
            self.tick()
        self.step = math.exp(np.mean(logs[sweeps // 2 :]))
        return np.array(visited), np.array(slopes)

    def finish(self, sweeps: int) -> PathChain:
        self.run(sweeps)
        self.chain.use(_with_angle(self.chain.dynamics, self.step, self.angle))
        return self.chain

    def refit(self, visited: Array, slopes: Array, rates: Array) -> Dynamics:
        chain = self.chain
        dynamics = replace(chain.dynamics, units=_latent_units(chain.space, slopes))
        if not chain.count:
            return dynamics
        visited, slopes = visited[:, chain.moving], slopes[:, chain.moving]
        vanishing = np.isin(chain.moving, chain.space.vanishing)
        strengths, others = fit_strengths(visited, vanishing), ~(vanishing | rates.any(0) | rates.any(1))
        funnels = fit_funnels(visited, slopes, np.flatnonzero(vanishing), np.flatnonzero(others))
        own = partial(_InWarp.of, dynamics, visited, slopes)
        best = own(replace(dynamics, strengths=strengths, rates=rates, funnels=funnels, logarithms=None))
        free = strengths == 0
        if funnels is not None:
            free[Funnels(funnels).index] = False
        for table in logarithm_tables(chain.space, np.median(visited, axis=0), free):
            kept = best.dynamics.logarithms
            other = own(
                replace(best.dynamics, logarithms=table if kept is None else np.vstack([kept, table]))
            )
            best = min(best, other, key=attrgetter("misfit"))
        positions, root = best.positions, _shrunk_metric(best.positions, best.gradients)
        fitted = replace(best.dynamics, root=best.dynamics.root @ root)
        sds = np.linalg.solve(root, positions.T).std(axis=1)
        self.angle = _ANGLE * max(
            float(np.quantile(sds, 1 - min(0.1, 2 / len(sds)))),
            1.0 if chain.size > chain.count or len(chain.point.auxiliary) else 0.5,
        )
        return fitted


def tune_paths(
    target: Target,
    modes: Sequence[Mode],
    most_steps: float,
    rng: np.random.Generator,
    tick: Callable[[], None],
    **kind: bool,
) -> PathChain | None:
    """A tuned chain, or None if its paths need too many steps. `kind` is for `Dynamics`."""
    solver, moving, mode = target.solver, target.space.continuous_coordinates, modes[0]
    centre, covariance = mode.u[moving], mode.covariance[np.ix_(moving, moving)]
    rates = _rates(target.space, centre, covariance)
    root = (warp := Warp(None, rates)).jacobian(centre) @ np.linalg.cholesky(covariance)
    dynamics = Dynamics(warp.forward(centre), root, 0.25, 1, rates=rates, **kind)  # type: ignore[arg-type]
    tuning = Tuning((), target.expansion, mode.u, dynamics=dynamics, modes=jump_ends(modes))
    sampler = Sampler(solver, tuning)
    auxiliary = (
        target.start(target.at(mode.u, None), rng)
        if sampler.joint is None
        else rng.standard_normal(sampler.joint.size)
    )
    adaptation = _Adaptation(_valid(sampler, mode.u, auxiliary / 2), rng, tick)
    for stage, sweeps in enumerate(_STAGES):
        visited, slopes = adaptation.run(sweeps, int(min(_MOST_STEPS if stage else 32, 2 * most_steps + 1)))
        chain, kept = adaptation.chain, slice(sweeps // 4, None)
        tuning = replace(chain.tuning, dynamics=adaptation.refit(visited[kept], slopes[kept], rates))
        if adaptation.angle / adaptation.step > most_steps * (1 if stage else 3):
            return None
        if stage < len(_STAGES) - 1 or target.space.size > target.space.smooth:
            tuning = _moved_to(solver, tuning, visited[kept], rng)
        adaptation.chain = _valid(Sampler(solver, tuning), chain.point.u, chain.point.auxiliary)
    chain = adaptation.finish(_STAGES[0])
    return chain if adaptation.angle / adaptation.step <= most_steps else None


def refitted(
    solver: Solver,
    chain: PathChain,
    visited: Array,
    slopes: Array,
    rng: np.random.Generator,
    tick: Callable[[], None],
) -> PathChain:
    """A chain whose coordinates are fitted to a longer pilot of this one's."""
    # Mirror images of some loadings must not be averaged.
    signs = np.where([chain.space.aligned(u, chain.point.u) == u for u in visited], 1, -1)
    adaptation, visited, slopes = _Adaptation(chain, rng, tick), signs * visited, signs * slopes
    own = visited[:, chain.moving]
    rates = _rates(chain.space, own.mean(axis=0), np.atleast_2d(np.cov(own.T)))
    tuning = replace(chain.tuning, dynamics=adaptation.refit(visited, slopes, rates))
    tuning = _moved_to(solver, tuning, visited, rng)
    adaptation.chain = _valid(Sampler(solver, tuning), chain.point.u, chain.point.auxiliary)
    return adaptation.finish(_STAGES[1])


def add_hops(chain: PathChain, rng: np.random.Generator, tick: Callable[[], None]) -> None:
    """Those that are often accepted. They take over some of the paths' work, so the paths are shortened."""
    dynamics = chain.dynamics
    groups = hopping_groups(chain.space, chain.moving[dynamics.warp.index].tolist())
    if not groups:
        return
    visited = pilot(chain, _HOP_PILOT, rng, tick)[1]
    hops = [hop_through(visited, group, chain.space.vanishing, rng) for group in groups]
    hops = [hop for hop in hops if np.mean([chain.hop(hop, rng) for _ in range(40)]) > _LEAST_HOP_ACCEPTANCE]
    share = sum(len(hop.index) for hop in hops) / chain.size
    chain.tuning = replace(chain.tuning, hops=tuple(hops))
    chain.use(replace(dynamics, steps=max(round(dynamics.steps * (1 - 0.4 * share)), 1)))


def _valid(sampler: Sampler, u: Array, auxiliary: Array) -> PathChain:
    """The chain at this position or, if that is not valid, nearer to the origin."""
    for share in 0.7 ** np.arange(40):
        chain = sampler.path_chain(u + (1 - share) * (sampler.tuning.origin - u), share * auxiliary)
        if chain.point.log_density > -math.inf:
            break
    return chain


def _moved_to(solver: Solver, tuning: Tuning, visited: Array, rng: np.random.Generator) -> Tuning:
    """With its approximations at the middle of some draws, or at the last where the middle is not valid."""
    space, origin = solver.problem.parameters, visited[-1].copy()
    origin[: space.smooth] = visited[:, : space.smooth].mean(axis=0)
    if Target.of(solver, tuning.expansion).at(origin, None).log_density == -math.inf:
        origin = visited[-1]
    assert tuning.dynamics is not None
    dynamics = replace(tuning.dynamics, shear=None)
    return replace(
        tuning, origin=origin, expansion=expand(solver, tuning.expansion, origin, rng), dynamics=dynamics
    )
