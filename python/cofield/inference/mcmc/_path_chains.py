"""Chains that move all of θ at once along Hamiltonian paths: alone, or together with the terms."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cofield._typing import Array
from cofield.inference.laplace._posterior import Point
from cofield.inference.mcmc._dynamics import Dynamics, Phase, accepted_path, follow, path_shape
from cofield.inference.mcmc._hops import Hop
from cofield.inference.mcmc._joint import JointTarget
from cofield.inference.mcmc._jumps import propose_jump
from cofield.inference.mcmc._remix import Remix
from cofield.inference.mcmc._target import Target, WhitenedTarget, acceptance
from cofield.inference.mcmc._tuning import Tally, Tuning
from cofield.inference.problem._parameters import ParameterSpace
from cofield.inference.solvers._latent import LatentSolver
from cofield.linalg._conditioning import PosteriorRoot


class PathChain(ABC):
    """A chain's position, which u and the auxiliary vector determine to the last bit."""

    point: Point
    shortest_step = 0.0

    def __init__(self, space: ParameterSpace, tuning: Tuning, remixes: Sequence[Remix]) -> None:
        assert tuning.dynamics is not None
        self.space, self.tuning, self.dynamics, self.tally = space, tuning, tuning.dynamics, Tally()
        self.discrete, self.remixes = space.discrete_coordinates, remixes
        #: Whether the latest sweep's path was accepted.
        self.accepted = [1.0]
        self.moving, self.count = space.continuous_coordinates, len(self.dynamics.centre)
        self.size, self.inverse = space.size - len(self.discrete), np.linalg.inv(self.dynamics.root)

    def use(self, dynamics: Dynamics) -> None:
        """Other paths in the same coordinates."""
        self.dynamics, self.tuning = dynamics, replace(self.tuning, dynamics=dynamics)

    def white(self, u: Array) -> Array:
        """The part of q that stands for θ."""
        warped = self.dynamics.warp.forward(u[self.moving])
        latent = u[self.space.smooth :] / self.dynamics.units
        return np.concatenate([self.inverse.dot(warped - self.dynamics.centre), latent])

    def _coloured(self, q: Array) -> Array:
        u = self.point.u.copy()
        u[self.moving] = self.dynamics.coloured(q[: self.count])
        u[self.space.smooth :] = q[self.count : self.size] * self.dynamics.units
        return u

    def _carried_to(self, q: Array, point: Point, log_density: float, *in_rest: Array) -> Phase:
        """From the density in u and the rest of q. The point has its gradient in u."""
        in_u = point.slope
        assert in_u is not None
        log_jacobian, in_warped = self.dynamics.warp.carry(point.u[self.moving], in_u[self.moving])
        in_latent = in_u[self.space.smooth :] * self.dynamics.units
        gradient = np.concatenate([in_warped.dot(self.dynamics.root), in_latent, *in_rest])
        return Phase(q, log_density + log_jacobian, gradient + q, point)

    @abstractmethod
    def phase(self) -> Phase:
        """That of the present point."""

    @abstractmethod
    def _at(self, q: Array) -> Phase | None: ...

    @abstractmethod
    def _moved(self, u: Array) -> Point:
        """The point with this u and the same auxiliary vector."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Array: ...

    def _remixed(self, remix: Remix, rng: np.random.Generator) -> Point | None:
        """None if nothing moved, as where the terms are integrated out."""
        return None

    def try_path(self, rng: np.random.Generator, step: float, steps: int) -> float:
        """A path with no second chance, by which a step is judged. Returns the probability of acceptance."""
        start = self.phase()
        path = follow(self._at, start, rng.standard_normal(len(start.q)), step, steps)
        if path.error > -rng.standard_exponential():
            self.point = path.end.point
        return acceptance(path.error)

    def settle(self, rng: np.random.Generator) -> bool:
        """Comes in from a start at which the usual steps are too long. Returns whether they now serve."""
        step = self.dynamics.step / 2
        for number in range(30):
            easy = self.try_path(rng, step, min(2 * self.dynamics.steps, 16)) > 0.5
            self.other_moves(number, rng)
            if easy and step >= self.dynamics.step:
                return True
            step = min(2 * step, self.dynamics.step) if easy else step / 2
        return False

    def _try(self, u: Array, correction: float, rng: np.random.Generator) -> float:
        """Returns the probability of acceptance. `correction` is the proposal's part of the log ratio."""
        point = self._moved(u)
        log_ratio = point.log_density - self.point.log_density + correction
        if log_ratio > -rng.standard_exponential():
            self.point = point
        return acceptance(log_ratio)

    def hop(self, hop: Hop, rng: np.random.Generator) -> float:
        return self._try(*proposed, rng) if (proposed := hop.propose(self.point.u, rng)) else 0.0

    def sweep(self, number: int, rng: np.random.Generator) -> None:
        start, shape = self.phase(), path_shape(self.dynamics, rng)
        path = accepted_path(self._at, start, rng.standard_normal(len(start.q)), *shape, rng.random())
        self.accepted[0] = float(path is not None)
        if path is not None:
            self.point = path.end.point
            self.tally.accepted += 1
        self.other_moves(number, rng)

    def other_moves(self, number: int, rng: np.random.Generator) -> None:
        # A discrete prior's coordinate is standard normal, and the density has steps in it.
        for j in self.discrete:
            u = self.point.u.copy()
            u[j] += rng.standard_normal() * 2 ** rng.uniform(-3, 1)
            self._try(u, 0.0, rng)
        for hop in self.tuning.hops_after_a_path:
            self.hop(hop, rng)
        if jump := propose_jump(self.tuning.modes, self.point.u, rng):
            self._try(*jump, rng)
        for remix in self.remixes:
            if (point := self._remixed(remix, rng)) is not None and point.log_density > -math.inf:
                self.point = point


class MarginalPathChain(PathChain):
    """θ with the terms integrated out. Any hidden values are refreshed between paths."""

    def __init__(
        self, target: Target, tuning: Tuning, u: Array, auxiliary: Array, remixes: Sequence[Remix] = ()
    ) -> None:
        super().__init__(target.space, tuning, remixes)
        self.target, self.point = target, target.at(u, auxiliary)

    def _moved(self, u: Array) -> Point:
        return self._point(u, self.point.auxiliary)

    def _point(self, u: Array, auxiliary: Array) -> Point:
        point = self.target.at(u, auxiliary)
        self.tally.evaluations += 1
        self.tally.not_positive_definite += point.error is not None
        return point

    def _phase(self, q: Array, point: Point) -> Phase:
        if point.slope is None:
            point.slope = self.target.slope(point)
        return self._carried_to(q, point, point.log_density)

    def phase(self) -> Phase:
        return self._phase(self.white(self.point.u), self.point)

    def _at(self, q: Array) -> Phase | None:
        point = self._moved(self._coloured(q))
        return self._phase(q, point) if point.log_density > -math.inf else None

    def other_moves(self, number: int, rng: np.random.Generator) -> None:
        super().other_moves(number, rng)
        self.target.refresh(self.point, rng, 0)

    def draw(self, rng: np.random.Generator) -> Array:
        return self.target.draw(self.point, rng)


class WhitenedPathChain(MarginalPathChain):
    """θ and z together, where x = μ(θ) + S(θ) z costs a factorisation at each step."""

    # Shorter steps cure no error in the forces, and `refined` sees to the few stiff places.
    shortest_step = 0.15
    target: WhitenedTarget

    def _phase(self, q: Array, point: Point) -> Phase:
        solver, z = self.target.solver, point.auxiliary
        if point.slope is None:
            assert isinstance(solver, LatentSolver)
            partials = self.space.partials(point.theta)
            in_z = solver.pull_back_at(
                partials, point.theta, self.target.expansion, point.given, z, point.gradient
            )
            point.slope = self.space.gradient(point.u, point.theta, partials)
        else:
            in_z = point.given.root.whiten(point.gradient)
        return self._carried_to(q, point, point.log_density - z.dot(z) / 2, in_z - z)

    def phase(self) -> Phase:
        return self._phase(np.concatenate([self.white(self.point.u), self.point.auxiliary]), self.point)

    def _at(self, q: Array) -> Phase | None:
        point = self._point(self._coloured(q), q[self.size :])
        return self._phase(q, point) if point.log_density > -math.inf else None

    def _remixed(self, remix: Remix, rng: np.random.Generator) -> Point | None:
        point = self.point
        w = point.given.root.in_white_terms().color(point.given.centre + point.auxiliary)
        if (moved := remix(point.u, point.theta, w, rng)) is None:
            return None
        self.tally.evaluations += 1
        return self.target.placed(*moved[:2])

    def other_moves(self, number: int, rng: np.random.Generator) -> None:
        PathChain.other_moves(self, number, rng)


class JointPathChain(PathChain):
    """The auxiliary vector is z."""

    def __init__(
        self, target: JointTarget, tuning: Tuning, u: Array, auxiliary: Array, remixes: Sequence[Remix]
    ) -> None:
        super().__init__(target.space, tuning, remixes)
        assert self.dynamics.shear is not None
        self.target, self.origin, shear = target, target.origin[self.moving], self.dynamics.shear[self.moving]
        self.sheared = np.flatnonzero(shear.any(axis=1))
        self.shear = shear[self.sheared]
        self.point = self._point(u, auxiliary)

    def _point(self, u: Array, z: Array) -> Point:
        target, (moved, backward) = self.target, self.dynamics.warp.displacement(u[self.moving], self.origin)
        w = target.mean + moved[self.sheared].dot(self.shear) + target.root.color(z)
        self.tally.evaluations += 1
        if (found := target.evaluate(u, w)) is None:
            return Point(u, z, -math.inf)
        value, theta, in_u, in_w, stretched = found
        in_moved = np.zeros(self.count)
        in_moved[self.sheared] = self.shear.dot(in_w)
        in_u[self.moving] += backward(in_moved)
        in_z = target.root.whiten(in_w)
        # Under a constraint, some directions of z do not reach w.
        if (idle := target.root.idle(z)) is not None:
            value, in_z = value - idle.dot(idle) / 2, in_z - idle
        return Point(u, z, value, theta, x=stretched, gradient=in_z, slope=in_u)

    def _moved(self, u: Array) -> Point:
        return self._point(u, self.point.auxiliary)

    def _remixed(self, remix: Remix, rng: np.random.Generator) -> Point | None:
        point, root = self.point, self.target.root
        if (moved := remix(point.u, point.theta, point.x, rng)) is None:
            return None
        assert isinstance(root, PosteriorRoot)
        u, stretched, effect = moved
        before, after = (
            self.dynamics.warp.displacement(each[self.moving], self.origin)[0] for each in (point.u, u)
        )
        change = self.target.unstretched(remix.term.k, stretched - point.x, effect)
        return self._point(
            u, point.auxiliary + root.noise_behind(change - (after - before)[self.sheared].dot(self.shear))
        )

    def _phase(self, q: Array, point: Point) -> Phase:
        return self._carried_to(q, point, point.log_density, point.gradient)

    def phase(self) -> Phase:
        return self._phase(np.concatenate([self.white(self.point.u), self.point.auxiliary]), self.point)

    def _at(self, q: Array) -> Phase | None:
        point = self._point(self._coloured(q), q[self.size :])
        return self._phase(q, point) if point.log_density > -math.inf else None

    def draw(self, rng: np.random.Generator) -> Array:
        return self.target.draw(self.point, rng)
