"""One sweep of the sampler: each block of θ, any latent parameters, and then the auxiliary vector."""

import math

import numpy as np

from cofield._typing import Array
from cofield.inference.laplace._posterior import Point
from cofield.inference.mcmc._jumps import propose_jump
from cofield.inference.mcmc._target import Target, acceptance
from cofield.inference.mcmc._tuning import Move, Tally, Tuning
from cofield.inference.steps import elliptical_slice


class MapChain:
    """A chain's position, which u and the auxiliary vector determine to the last bit."""

    def __init__(self, target: Target, tuning: Tuning, u: Array, auxiliary: Array) -> None:
        self.target, self.tuning, self.point = target, tuning, target.at(u, auxiliary)
        self.space, self.tally = target.space, Tally()
        #: The latest probabilities of acceptance: of each move, and of the auxiliary vector's.
        self.accepted = [1.0] * (len(tuning.moves) + 1)

    def evaluate(self, span: slice, values: Array) -> tuple[Point, float]:
        """The point with these coordinates changed, and the log-density that it gains."""
        u = self.point.u.copy()
        u[span] = values
        point, gain = self.target.carried(self.point, u)
        self.tally.evaluations += 1
        self.tally.not_positive_definite += point.error is not None
        return point, gain

    def _move(self, k: int, rng: np.random.Generator, by_slice: bool) -> None:
        """A move around an ellipse that leaves the proposal, a scale mixture of normals, invariant."""
        move = self.tuning.moves[k]
        span, proposal, latest = slice(move.start, move.stop), move.proposal, self.point
        white, reference = proposal.whiten(self.point.u[span])
        variance = (proposal.df + white.dot(white)) / rng.chisquare(proposal.df + len(white))
        other, weight = rng.standard_normal(len(white)) * math.sqrt(variance), -reference

        def log_weight(moved: Array) -> float:
            nonlocal latest
            values, reference = proposal.color(moved)
            if not math.isfinite(reference):
                return -math.inf
            latest, gain = self.evaluate(span, values)
            return gain - reference

        if by_slice:
            moved = elliptical_slice(log_weight, white, other, rng, weight)[0]
            if np.array_equal(moved, white):
                return
        else:
            moved = move.persistence * white + math.sqrt(1 - move.persistence**2) * other
            log_ratio = log_weight(moved) - weight
            self.accepted[k] = acceptance(log_ratio)
            if not log_ratio > -rng.standard_exponential():
                return
        self.point = latest
        self.tally.accepted += 1

    def _move_latent(self, span: slice, rng: np.random.Generator) -> None:
        """Only checkpoints of format 1 come here, since tuning gives a latent process Hamiltonian paths."""
        values, latest = self.point.u[span], self.point

        def log_likelihood(moved: Array) -> float:
            nonlocal latest
            latest, gain = self.evaluate(span, moved)
            return gain + moved.dot(moved) / 2

        current = values.dot(values) / 2
        moved = elliptical_slice(log_likelihood, values, rng.standard_normal(len(values)), rng, current)[0]
        if not np.array_equal(moved, values):
            self.point = latest

    def _move_single(self, move: Move, turn: int, rng: np.random.Generator) -> None:
        """A random walk in one coordinate. It owes nothing to the proposal, so it leaves that one's traps."""
        j = turn % (move.stop - move.start)
        step = move.proposal.scale[j] * math.copysign(math.exp(rng.normal(0.7, 0.7)), rng.random() - 0.5)
        u = self.point.u.copy()
        u[move.start + j] += step
        self._try(u, 0.0, rng)

    def _try(self, u: Array, correction: float, rng: np.random.Generator) -> None:
        """`correction` is the proposal's part of the log ratio."""
        point, gain = self.evaluate(slice(None), u)
        if gain + correction > -rng.standard_exponential():
            self.point = point

    def sweep(self, number: int, rng: np.random.Generator) -> None:
        # One sweep in twenty moves by slice sampling, which cannot be rejected.
        by_slice = number % 20 == 19
        for k, move in enumerate(self.tuning.moves):
            self._move(k, rng, by_slice)
            for turn in range(int(number * move.singles), int((number + 1) * move.singles)):
                self._move_single(move, turn, rng)
        for span in self.target.space.latent_processes:
            self._move_latent(span, rng)
        for hop in self.tuning.hops:
            if proposed := hop.propose(self.point.u, rng):
                self._try(*proposed, rng)
        if jump := propose_jump(self.tuning.modes, self.point.u, rng):
            self._try(*jump, rng)
        if by_slice:
            self.target.slide(self.point, rng)
        else:
            self.accepted[-1] = self.target.refresh(self.point, rng, self.tuning.leapfrog_steps)

    def draw(self, rng: np.random.Generator) -> Array:
        return self.target.draw(self.point, rng)

    def _free(self, rng: np.random.Generator) -> None:
        """Shrinks a fresh auxiliary vector until it can move.

        Where counts are zero the likelihood is flat up to a wall, and a draw from its Gaussian approximation
        can land far up that wall.
        """
        steps = max(self.tuning.leapfrog_steps, 6)
        for _ in range(12):
            if any(self.target.refresh(self.point, rng, steps) > 0.2 for _ in range(3)):
                return
            self.point = self.target.at(self.point.u, 0.6 * self.point.auxiliary)

    @staticmethod
    def starting(target: Target, tuning: Tuning, rng: np.random.Generator, spread: float) -> "MapChain":
        """A chain at a random start, `spread` times as dispersed as the proposal where that is valid."""
        for attempt in range(40):
            u = tuning.origin.copy()
            for move in tuning.moves:
                span = slice(move.start, move.stop)
                home = move.proposal.whiten(u[span])[0]
                white = home + 0.8**attempt * (spread * rng.standard_normal(len(home)) - home)
                u[span] = move.proposal.color(white)[0]
            point = target.at(u, None)
            if point.log_density > -math.inf:
                chain = MapChain(target, tuning, u, 0.8**attempt * target.start(point, rng))
                if chain.point.log_density > -math.inf:
                    chain._free(rng)
                    return chain
        raise RuntimeError("no valid starting point was found near the posterior's mode")
