"""The posterior as the chain sees it: θ, and an auxiliary vector that is held fixed while θ moves.

The auxiliary vector is nothing for Gaussian responses, the whitened x for other families, and the hidden
values for responses of which only the sign is seen. Student-t responses that are given no quadratics have
the normal scores of their precisions.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from cofield._typing import Array
from cofield.inference.laplace._posterior import ApproximatePosterior, Point
from cofield.inference.laplace._propagation import Propagation
from cofield.inference.mcmc._scale_mixture import GivenScores
from cofield.inference.mcmc._splitting import splitting
from cofield.inference.problem._expansion import Expansion
from cofield.inference.problem._parameters import Theta
from cofield.inference.solvers._latent import LatentSolver, Whitened
from cofield.inference.solvers._solver import Solver
from cofield.inference.steps import elliptical_slice


class Target(ApproximatePosterior):
    """Gaussian responses: the field and β are integrated out, and drawn only to be stored."""

    @staticmethod
    def of(solver: Solver, expansion: Expansion | None) -> "Target":
        if len(solver.problem.non_gaussian_rows):
            return (ScaleMixtureTarget if expansion is None else WhitenedTarget)(solver, expansion)
        return (SignedTarget if len(solver.problem.thresholded_rows) else Target)(solver, expansion)

    def start(self, point: Point, rng: np.random.Generator) -> Array:
        """An auxiliary vector to start from."""
        return np.empty(0)

    def carried(self, point: Point, u: Array) -> tuple[Point, float]:
        """The point at another u, and the log of the ratio with which a symmetric move there is accepted."""
        moved = self.at(u, point.auxiliary)
        return moved, moved.log_density - point.log_density

    def refresh(self, point: Point, rng: np.random.Generator, steps: int) -> float:
        """Updates the auxiliary vector in place, and returns the probability of acceptance."""
        return 1.0

    def slide(self, point: Point, rng: np.random.Generator) -> None:
        """The same by slice sampling, which frees a chain from where `refresh` is always rejected."""

    def draw(self, point: Point, rng: np.random.Generator) -> Array:
        return point.given.draw(rng)


class WhitenedTarget(Target):
    """p(θ) p̃(y | θ) N(z; 0, I) exp R(x), where x = μ(θ) + S(θ) z. The density kept leaves out N(z; 0, I)."""

    def _attach(self, point: Point, auxiliary: Array) -> None:
        given = point.given
        point.auxiliary, point.x = auxiliary, given.root.color(given.centre + auxiliary)
        remainder, point.gradient = given.quadratic.remainder.evaluate(point.x)
        point.log_density = point.log_prior + given.log_marginal + remainder - given.quadratic.level

    def start(self, point: Point, rng: np.random.Generator) -> Array:
        return rng.standard_normal(len(point.given.centre))

    def placed(self, u: Array, w: Array) -> Point:
        """The point at which dense terms have these whitened vectors, which β's coordinates follow."""
        if (point := self.at(u, None)).log_density > -math.inf:
            self._attach(point, point.given.root.noise_behind(w) - point.given.centre)
        return point

    def refresh(self, point: Point, rng: np.random.Generator, steps: int) -> float:
        """Hamiltonian dynamics in which the Gaussian part is an exact rotation, for about a quarter turn."""
        # The rows are z and its velocity.
        phase = np.array([point.auxiliary, rng.standard_normal(len(point.auxiliary))])
        before = point.auxiliary, point.x, point.gradient, point.log_density
        energy = float(np.vdot(phase, phase)) / 2 - point.log_density
        angle = (0.9 + 0.4 * rng.random()) * math.pi / 2
        (turns, kicks), whiten, log_ratio = splitting(steps), point.given.root.whiten, -math.inf
        phase[1] += angle * kicks[0] * whiten(point.gradient)
        for turn, kick in zip(turns, kicks[1:], strict=True):
            cosine, sine = math.cos(angle * turn), math.sin(angle * turn)
            phase = np.array([[cosine, sine], [-sine, cosine]]).dot(phase)
            self._attach(point, phase[0])
            if not point.log_density > before[-1] - 1e6:
                break
            phase[1] += angle * kick * whiten(point.gradient)
        else:
            log_ratio = energy - float(np.vdot(phase, phase)) / 2 + point.log_density
        if not log_ratio > -rng.standard_exponential():
            point.auxiliary, point.x, point.gradient, point.log_density = before
        return acceptance(log_ratio)

    def slide(self, point: Point, rng: np.random.Generator) -> None:
        def log_density(auxiliary: Array) -> float:
            self._attach(point, auxiliary)
            return point.log_density if point.log_density < math.inf else -math.inf

        start, other = point.auxiliary, rng.standard_normal(len(point.auxiliary))
        moved, _ = elliptical_slice(log_density, start, other, rng, point.log_density)
        if moved is not point.auxiliary:
            self._attach(point, moved)

    def draw(self, point: Point, rng: np.random.Generator) -> Array:
        return point.x


class FollowingTarget(WhitenedTarget):
    """The same with quadratics that follow θ, so that z means much the same thing however far θ goes.

    That takes several factorisations a proposal. The updates always start from one place, so they are a
    function of θ alone and the chain stays exact.
    """

    @cached_property
    def _propagation(self) -> Propagation:
        assert isinstance(self.solver, LatentSolver) and self.expansion is not None
        return Propagation(self.solver, self.expansion)

    def _given(self, theta: Theta) -> Whitened:
        sites, given = self._propagation.quadratics_at(theta)
        rows, design = self._propagation.solver.responses.at(theta), given.likelihood.non_gaussian_design
        given.quadratic = replace(
            given.quadratic, remainder=rows.remainder(design, sites.slope, sites.curvature)
        )
        return given


class SignedTarget(Target):
    """p(θ) p(Gaussian responses, hidden values | θ), where each hidden value has the sign that was seen."""

    def _attach(self, point: Point, auxiliary: Array) -> None:
        point.auxiliary, point.given, point.slope = auxiliary, point.given.completed(auxiliary), None
        point.log_density = point.log_prior + point.given.log_marginal

    def start(self, point: Point, rng: np.random.Generator) -> Array:
        signs = point.given.hidden.signs
        return signs * np.abs(rng.standard_normal(len(signs)))

    def refresh(self, point: Point, rng: np.random.Generator, steps: int) -> float:
        self._attach(point, point.given.hidden.sweep(point.auxiliary, 20, rng))
        return 1.0

    def carried(self, point: Point, u: Array) -> tuple[Point, float]:
        """The hidden values keep their levels, which pin θ far less than the values themselves do."""
        if (moved := self.at(u, None)).log_density > -math.inf:
            with suppress(np.linalg.LinAlgError):
                levels, before = point.given.hidden.levels(point.auxiliary)
                hidden = moved.given.hidden.at_levels(levels)
                if (np.isfinite(hidden) & (hidden * point.auxiliary > 0)).all():
                    self._attach(moved, hidden)
                    return moved, moved.log_density - point.log_density + before - moved.given.hidden.levels(
                        hidden
                    )[1]
        return moved, -math.inf


class ScaleMixtureTarget(Target):
    """Student-t responses given their precisions, which are at their medians if no scores are given."""

    def at(self, u: Array, auxiliary: Array | None) -> Point:
        scores = np.zeros(len(self.solver.problem.non_gaussian_rows)) if auxiliary is None else auxiliary
        point = GivenScores(self.solver, scores).at(u, None)
        point.auxiliary = scores
        return point

    def slope(self, point: Point) -> Array:
        return GivenScores(self.solver, point.auxiliary).slope(point)

    def start(self, point: Point, rng: np.random.Generator) -> Array:
        """After a few updates, so that outliers are already discounted."""
        point = replace(point)
        for _ in range(5):
            self.refresh(point, rng, 0)
        return point.auxiliary

    def refresh(self, point: Point, rng: np.random.Generator, steps: int) -> float:
        moved = self.at(point.u, GivenScores(self.solver, point.auxiliary).next_scores(point, rng))
        if moved.log_density == -math.inf:
            return 0.0
        point.auxiliary, point.given, point.slope = moved.auxiliary, moved.given, None
        point.log_density = moved.log_density
        return 1.0


def acceptance(log_ratio: float) -> float:
    return math.exp(min(log_ratio, 0.0)) if log_ratio > -math.inf else 0.0
