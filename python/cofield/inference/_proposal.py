"""An approximation to the posterior of θ, in whose white coordinates the chain moves."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from cofield import _core
from cofield._typing import Array


def degrees_of_freedom(dimension: int) -> float:
    """Of the Student-t in the white coordinates: heavy tails that cost little acceptance in any dimension."""
    return 8.0 + 3.0 * dimension


def student_logpdf(squares: Array | float, dimension: int) -> Array | float:
    df = degrees_of_freedom(dimension)
    constant = (
        math.lgamma((df + dimension) / 2) - math.lgamma(df / 2) - dimension / 2 * math.log(df * math.pi)
    )
    return constant - (df + dimension) / 2 * np.log1p(squares / df)


@dataclass(frozen=True, eq=False)
class Proposal:
    """u = centre + scale · v(e), where v is the Rust core's triangular transport map and e is white."""

    centre: Array
    scale: Array
    parameters: Array

    @staticmethod
    def size(dimension: int) -> int:
        return 6 * dimension + 3 * dimension * (dimension - 1) // 2

    @staticmethod
    def gaussian(mean: Array, covariance: Array) -> "Proposal":
        scale = np.sqrt(covariance.diagonal())
        inverse = np.linalg.inv(np.linalg.cholesky(covariance / scale / scale[:, None]))
        parameters = np.zeros(Proposal.size(len(mean)))
        for i, row in enumerate(inverse):
            own = parameters[Proposal.size(i) : Proposal.size(i + 1)]
            own[5], own[6::3] = -math.log(row[i]), -row[:i] / row[i]
        return Proposal(mean, scale, parameters)

    def color(self, white: Array) -> tuple[Array, float]:
        """u, and log |de/du| up to a constant."""
        v, log_jacobian = _core.transport_color(self.parameters, white)
        return self.centre + self.scale * v, log_jacobian

    def whiten(self, points: Array) -> tuple[Array, Array, Array]:
        """For each row: e, log |de/du| up to that constant, and the Gaussian log-density's score."""
        return _core.transport_whiten(
            self.parameters, np.ascontiguousarray((points - self.centre) / self.scale)
        )

    def draw(self, count: int, rng: np.random.Generator, spread: float = 1.0) -> Array:
        df = degrees_of_freedom(len(self.centre))
        white = rng.standard_normal((count, len(self.centre))) / np.sqrt(rng.chisquare(df, (count, 1)) / df)
        return np.array([self.color(spread * row)[0] for row in white])

    def logpdf(self, points: Array, spread: float = 1.0) -> Array:
        white, log_jacobian, _ = self.whiten(points)
        dimension = len(self.centre)
        density = student_logpdf((white**2).sum(axis=1) / spread**2, dimension) + log_jacobian
        return np.nan_to_num(density, nan=-np.inf) - dimension * math.log(spread) - np.log(self.scale).sum()

    def _stiffness(self) -> Array:
        """A ridge on the parameters that bend the map, and none to speak of on the linear ones."""
        stiffness = np.ones_like(self.parameters)
        for i in range(len(self.centre)):
            own = stiffness[Proposal.size(i) : Proposal.size(i + 1)]
            own[4:6] = own[6::3] = 1e-4
        return stiffness

    def fitted(self, points: Array, log_densities: Array, weights: Array) -> "Proposal":
        """The map whose log-density best matches the given ones up to a constant, by robust least squares.

        Using the densities, and not just where the points fell, makes a few hundred points go a long way.
        """
        weights = weights / weights.sum()
        ridge = self._stiffness() * (weights @ weights)

        def assess(proposal: Proposal) -> tuple[float, Array, Array]:
            white, log_jacobian, scores = proposal.whiten(points)
            misfit = np.nan_to_num(log_densities - log_jacobian + (white**2).sum(axis=1) / 2, nan=1e6).clip(
                -1e6, 1e6
            )
            order = np.argsort(misfit)
            level = misfit[order[np.searchsorted(np.cumsum(weights[order]), 0.5)]]
            for _ in range(3):
                trust = weights / np.hypot(1, misfit - level)
                level = trust @ misfit / trust.sum()
            loss = weights @ np.hypot(1, misfit - level) + ridge @ proposal.parameters**2 / 2
            return float(loss), misfit - level, scores

        best, damping = self, 1e-3
        loss, misfit, scores = assess(best)
        for _ in range(25):
            trust = weights / np.hypot(1, misfit)
            scores = np.nan_to_num(scores).clip(-1e6, 1e6)
            scaled = (scores - trust @ scores / trust.sum()) * np.sqrt(trust)[:, None]
            curvature, slope = (
                scaled.T @ scaled,
                scaled.T @ (np.sqrt(trust) * misfit) - ridge * best.parameters,
            )
            for _ in range(8):
                damped = curvature + np.diag(ridge + damping * curvature.diagonal())
                trial = replace(best, parameters=best.parameters + cho_solve(cho_factor(damped), slope))
                if (result := assess(trial))[0] < loss:
                    break
                damping *= 6
            else:
                break
            gain, best, damping = loss - result[0], trial, max(damping / 5, 1e-7)
            loss, misfit, scores = result
            if gain < 0.01 * (loss - 1):
                break
        return best
