"""Solvers that factor the precision of x itself, so that their size does not grow with the observations."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from cofield._memo import Memo
from cofield._partials import Partials
from cofield._typing import Array
from cofield.inference.problem._errors import Errors
from cofield.inference.problem._exact import ExactLikelihood
from cofield.inference.problem._expansion import Expansion
from cofield.inference.problem._parameters import Theta
from cofield.inference.problem._problem import Problem
from cofield.inference.problem._quadratic import Likelihood, Quadratic
from cofield.inference.problem._responses import Responses
from cofield.inference.solvers._solver import Density, Solver
from cofield.inference.solvers._terms import LatentTerm
from cofield.linalg._precision import ProjectionAdjoint
from cofield.linalg._roots import LOG_TWO_PI


class Whitening(Protocol):
    """A covariance as S Sᵀ."""

    def color(self, z: Array) -> Array: ...

    def whiten(self, b: Array) -> Array: ...

    def idle(self, z: Array) -> Array | None:
        """The part of z that S sends to zero, if there can be one."""

    def in_white_terms(self) -> "Whitening":
        """The same for the vector in which each dense term is whitened by its prior's root."""


@dataclass(frozen=True, eq=False)
class GivenCoefficients:
    """x given β, in white coordinates: β is read along `axes`, so knowing it removes them."""

    centre: Array
    axes: Array
    #: It takes β's coordinates b to distances along the axes, as b @ scaling.
    scaling: Array
    #: log p(b | y), and its gradient.
    log_density: float
    slope: Array

    def across(self, z: Array) -> Array:
        """The part of z that leaves β alone."""
        return z - self.axes.dot(z.dot(self.axes))


class Whitened:
    """x = S (centre + z), where z is white noise under the quadratic approximation."""

    def __init__(
        self, root: Whitening, log_ratio: float, quadratic: Quadratic, likelihood: Likelihood
    ) -> None:
        """`log_ratio` is the log-determinant of the field's prior precision over that of x's precision."""
        self.root, self.quadratic, self.likelihood = root, quadratic, likelihood
        self.centre = root.whiten(quadratic.shift)
        #: What a solver has worked out from the root.
        self.memo = Memo()
        self.count = likelihood.problem.coefficients.size
        self.log_marginal = float(
            quadratic.constant + (log_ratio + self.centre.dot(self.centre) + self.count * LOG_TWO_PI) / 2
        )

    def draw(self, rng: np.random.Generator) -> Array:
        return self.root.color(self.centre + rng.standard_normal(len(self.centre)))

    def coefficient_moments(self) -> tuple[Array, Array]:
        size = len(self.centre)
        half = self.root.whiten(np.eye(size, self.count, self.count - size))
        return half.T @ self.centre, half.T @ half

    def conditional(self, b: Array | None) -> GivenCoefficients:
        """Without b, nothing is given."""
        if b is None:
            return GivenCoefficients(
                self.centre, np.empty((len(self.centre), 0)), np.empty((0, 0)), 0.0, np.empty(0)
            )
        size, count = len(self.centre), len(b)
        axes, triangle = np.linalg.qr(self.root.whiten(np.eye(size, count, count - size)))
        scaling = np.linalg.inv(triangle)
        distance = b.dot(scaling) - self.centre.dot(axes)
        value = -(distance.dot(distance) + count * LOG_TWO_PI) / 2 - np.log(abs(triangle.diagonal())).sum()
        return GivenCoefficients(
            self.centre + axes.dot(distance), axes, scaling, value, -scaling.dot(distance)
        )


@dataclass(frozen=True, eq=False)
class Draw:
    """x = S (centre + z) with z held, and the remainder's gradients there: ∇R in x, and Sᵀ∇R in z."""

    z: Array
    in_x: Array
    in_z: Array


@dataclass(frozen=True, eq=False)
class Average:
    """x's mean is S times the first column. Its second moment is S (I + Σ sign · column columnᵀ) Sᵀ."""

    white: Array
    signs: Array
    #: Where the remainder is taken, if it is.
    x: Array | None = None
    #: In the remainder's place, a slope in each non-Gaussian row. It has moved the first two columns.
    tilt: Array | None = None
    #: If x is a draw. The columns leave out how S turns, which a solver can work out from this.
    draw: Draw | None = None


class LatentSolver(Solver):
    """With Gaussian responses v is empty. With others it gives the terms' vectors."""

    def __init__(self, problem: Problem, terms: Sequence[LatentTerm]) -> None:
        super().__init__(problem, terms)
        self.errors, self.responses = Errors(problem), Responses(problem)
        self._latest: Likelihood | None = None

    @abstractmethod
    def given(self, theta: Theta, expansion: Expansion | None = None) -> Whitened: ...

    def pull_back(
        self, partials: Partials, theta: Theta, expansion: Expansion | None, given: Whitened
    ) -> None:
        self._pull_back(partials, theta, expansion, given, Average(given.centre[:, None], np.ones(1)))

    def pull_back_at(
        self,
        partials: Partials,
        theta: Theta,
        expansion: Expansion | None,
        given: Whitened,
        z: Array,
        gradient: Array,
    ) -> Array:
        """The same with the remainder R(x) added, where x = S (centre + z). Returns Sᵀ∇R, from ∇R.

        If S changed without turning, as dS = −H⁻¹ dH S / 2, then dx = H⁻¹ (dh − dH (μ + x) / 2), and R's
        share would only add to the moments in Fisher's identity. A triangular root does turn, and fast where
        a variance is near zero. The solvers allow for that, unless they mix sparse and dense terms.
        """
        draw = Draw(z, gradient, slope := given.root.whiten(gradient))
        white = np.column_stack([given.centre + slope, slope - z / 2, z / 2])
        average = Average(white, np.array([1.0, -1, 1]), given.root.color(given.centre + z), draw=draw)
        self._pull_back(partials, theta, expansion, given, average)
        return slope

    def likelihood(self, projections: Sequence[sp.csr_array]) -> Likelihood:
        projection, latest = self._stacked(projections), self._latest
        if latest is None or latest.projection is not projection:
            latest = self._latest = Likelihood(
                self.responses,
                self.errors,
                projection,
                latest,
                all(term.has_constant_projection for term in self.terms),
            )
        return latest

    def log_density(self, theta: Theta, b: Array, v: Array) -> Density:
        return (
            self._with_terms(theta, b, v)
            if len(self.problem.non_gaussian_rows)
            else self._integrated(theta, b)
        )

    def _integrated(self, theta: Theta, b: Array) -> Density:
        """p(y, β | θ) = p(y | θ) p(β | y, θ)."""
        given = self.given(theta)
        conditional = given.conditional(b)

        def backward(partials: Partials) -> Array:
            white = np.column_stack([conditional.centre, conditional.axes])
            self._pull_back(partials, theta, None, given, Average(white, np.append(1.0, -np.ones(len(b)))))
            return conditional.slope

        return given.log_marginal + conditional.log_density, backward

    def pull_back_tilted(
        self,
        partials: Partials,
        theta: Theta,
        expansion: Expansion,
        given: Whitened,
        conditional: GivenCoefficients,
        tilt: Array,
    ) -> tuple[Array, Array]:
        """The gradient of log p̃(y, b | θ) + tiltᵀ E t, for fixed quadratics.

        Returns how far the tilt would move each t, and the gradient in b.
        """
        force = given.root.whiten(given.likelihood.spread(tilt))
        moved, count = conditional.across(force), conditional.axes.shape[1]
        white = np.column_stack([conditional.centre + moved, moved, conditional.axes])
        average = Average(
            white, np.append(1.0, -np.ones(count + 1)), given.root.color(conditional.centre), tilt
        )
        self._pull_back(partials, theta, expansion, given, average)
        in_b = conditional.slope + conditional.scaling.dot(force.dot(conditional.axes))
        return given.likelihood.non_gaussian_design @ given.root.color(moved), in_b

    @abstractmethod
    def covariances(self, given: Whitened) -> Array:
        """Those of x, on the pattern of the data's precision."""

    def row_variances(self, given: Whitened, conditional: GivenCoefficients | None = None) -> Array:
        """That of t in each non-Gaussian row."""
        variances = given.likelihood.row_squares(self.covariances(given))
        if conditional is not None:
            explained = given.likelihood.non_gaussian_design @ given.root.color(conditional.axes)
            variances -= (explained**2).sum(axis=1)
        return variances

    @abstractmethod
    def _pull_back(
        self, partials: Partials, theta: Theta, expansion: Expansion | None, given: Whitened, average: Average
    ) -> None:
        """By Fisher's identity, the gradient in θ is that of log p(y, x | θ), averaged over x."""

    def _by_term(self, adjoint: ProjectionAdjoint) -> list[ProjectionAdjoint]:
        firsts = accumulate((len(term.where) * term.p for term in self.terms), initial=0)
        return [
            partial(lambda row, column, i, j: adjoint(i + row, j + column), first, span.start)
            for first, span in zip(firsts, self.spans, strict=False)
        ]

    @cached_property
    def exact(self) -> ExactLikelihood:
        return ExactLikelihood(self.responses, self.errors)

    @cached_property
    def _pieces(self) -> list[tuple[LatentTerm, slice, sp.csr_array]]:
        """Each term, its coordinates in v, and the transpose of its observation matrix."""
        ends = np.cumsum([0, *(term.unknowns for term in self.terms)]).tolist()
        return [(term, slice(*ends[term.k : term.k + 2]), term.rows.transposed) for term in self.terms]

    def _with_terms(self, theta: Theta, b: Array, v: Array) -> Density:
        """log p(y | η) + log p(β) + log p(v | θ)."""
        coefficients, likelihood = self.problem.coefficients, self.exact
        eta, (prior, prior_slope), backwards = (
            self.problem.offset + coefficients.design.dot(b),
            coefficients.log_prior(b),
            [],
        )
        for term, span, _ in self._pieces:
            own, values, back = term.log_prior(theta, v[span])
            prior, eta = prior + own, eta + term.rows.matrix @ values
            backwards.append(back)

        def backward(partials: Partials) -> Array:
            slope = likelihood(theta, eta, partials)[1]
            in_v = [
                back(partials, spreading @ slope)
                for back, (*_, spreading) in zip(backwards, self._pieces, strict=True)
            ]
            return np.concatenate([prior_slope + slope.dot(coefficients.design), *in_v])

        return likelihood(theta, eta)[0] + prior, backward

    @property
    def unknowns(self) -> int:
        return sum(term.unknowns for term in self.terms) if len(self.problem.non_gaussian_rows) else 0

    def from_coordinates(self, theta: Theta, v: Array) -> Array:
        return np.concatenate(
            [[], *(term.from_coordinates(theta, v[span]) for term, span, _ in self._pieces)]
        )

    def to_coordinates(self, theta: Theta, values: Array) -> Array:
        return np.concatenate(
            [[], *(term.to_coordinates(theta, values[self.spans[term.k]]) for term in self.terms)]
        )

    @property
    def rebuilding_cost(self) -> float:
        """Rough microseconds for the quadratic, which is made afresh if θ enters it."""
        if not all(term.has_constant_projection for term in self.terms):
            return 400 + len(self.problem.y) / 2
        return 300 + len(self.problem.y) / 2 if self.responses.estimated else 0.0
