"""An approximation to the posterior of θ, in whose white coordinates the chain moves."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve

import cofield._core as _core
from cofield._typing import Array

#: The map has about 1.5 d² coefficients, and beyond this many coordinates gradients do better.
LARGEST_MAP = 18


def _penalty(misfit: Array) -> Array:
    """Too much density costs a rejection now and then, but too little traps a chain, so it weighs more."""
    return np.where(misfit < 0, np.hypot(1, misfit) - 1, 50 * (np.hypot(1, misfit / 5) - 1))


def _trust(misfit: Array) -> Array:
    """The penalty's slope over the misfit."""
    return np.where(misfit < 0, 1 / np.hypot(1, misfit), 2 / np.hypot(1, misfit / 5))


@dataclass(frozen=True, eq=False)
class Proposal:
    """u = centre + scale · v(e), where v is the Rust core's triangular transport map and e is Student-t."""

    centre: Array
    scale: Array
    parameters: Array
    #: The degrees of freedom and the scale of e.
    df: float = 8.0
    spread: float = 1.0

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

    def _student(self, squares: Any, log1p: Any = math.log1p) -> Any:
        return -(self.df + len(self.centre)) / 2 * log1p(squares / self.df)

    def color(self, white: Array) -> tuple[Array, float]:
        """u from e / spread, and its log-density up to a constant."""
        v, log_jacobian = _core.transport_color(self.parameters, self.spread * white)
        return self.centre + self.scale * v, log_jacobian + self._student(float(white.dot(white)))

    def whiten(self, u: Array) -> tuple[Array, float]:
        """The inverse of `color`, with the same log-density."""
        white, log_jacobian, _ = self._through(u[None])
        white = white[0] / self.spread
        return white, log_jacobian.item() + self._student(float(white.dot(white)))

    def shifted(self, white: Array) -> "Proposal":
        """The same shape, with its middle where `white` was."""
        return replace(self, centre=self.centre + self.color(white)[0] - self.color(0 * white)[0])

    def _through(self, points: Array) -> tuple[Array, Array, Array]:
        """For each row: e, log |de/dv|, and the score of the log-density that a Gaussian e would give."""
        return _core.transport_whiten(self.parameters, (points - self.centre) / self.scale)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        white = rng.standard_normal((count, len(self.centre)))
        return np.array(
            [self.color(row)[0] for row in white / np.sqrt(rng.chisquare(self.df, (count, 1)) / self.df)]
        )

    def logpdf(self, points: Array) -> Array:
        (white, log_jacobian, _), size, df = self._through(points), len(self.centre), self.df
        constant = math.lgamma((df + size) / 2) - math.lgamma(df / 2) - size / 2 * math.log(df * math.pi)
        density = self._student((white**2).sum(axis=1) / self.spread**2, np.log1p) + log_jacobian + constant
        return np.nan_to_num(density, nan=-1e6).clip(-1e6) - np.log(self.spread * self.scale).sum()

    def _stiffness(self) -> Array:
        """A ridge on the parameters that bend the map, and none to speak of on the linear ones."""
        stiffness = np.ones_like(self.parameters)
        for i in range(len(self.centre)):
            own = stiffness[Proposal.size(i) : Proposal.size(i + 1)]
            own[4:6] = own[6::3] = 1e-4
        return stiffness

    def fitted(self, points: Array, log_densities: Array, weights: Array) -> "Proposal":
        """The map that best matches a density, from its logarithm at some weighted points.

        Robust least squares on the log-densities makes a few hundred points go a long way, but leaves the
        map free to put mass where there are no points. The points' likelihood holds it to them, the more
        firmly the worse the match.
        """
        weights = weights / weights.sum()

        def assess(proposal: Proposal) -> tuple[Array, float, Array]:
            white, log_jacobian, scores = proposal._through(points)
            own = np.nan_to_num(log_jacobian - (white**2).sum(axis=1) / 2, nan=-1e6).clip(-1e6, 1e6)
            misfit = log_densities - own
            level = weights @ misfit
            for _ in range(6):
                trust = weights * _trust(misfit - level)
                level = trust @ misfit / trust.sum()
            return misfit - level, float(weights @ own), scores

        def loss(proposal: Proposal, misfit: Array, likelihood: float) -> float:
            return float(
                weights @ _penalty(misfit) - anchor * likelihood + ridge @ proposal.parameters**2 / 2
            )

        best, damping = self, 1e-2
        misfit, likelihood, scores = assess(best)
        for _ in range(20):
            trust = weights * _trust(misfit)
            error = min(float(trust @ misfit**2), 1.0)
            anchor, ridge = error / 2, self._stiffness() * (10 * error + 0.1) * (weights @ weights)
            before, scores = loss(best, misfit, likelihood), np.nan_to_num(scores).clip(-1e6, 1e6)
            mean = weights @ scores
            scaled = (scores - trust @ scores / trust.sum()) * np.sqrt(trust + anchor * weights)[:, None]
            curvature = scaled.T @ scaled + anchor * np.outer(mean, mean)
            slope = (trust * misfit) @ scores + anchor * mean - ridge * best.parameters
            for _ in range(8):
                damped = curvature + np.diag(ridge + damping * curvature.diagonal())
                trial = replace(best, parameters=best.parameters + cho_solve(cho_factor(damped), slope))
                result = assess(trial)
                if (gain := before - loss(trial, *result[:2])) > 0:
                    break
                damping *= 6
            else:
                break
            best, damping, (misfit, likelihood, scores) = trial, max(damping / 5, 1e-7), result
            if gain < 0.01 * error:
                break
        return best
