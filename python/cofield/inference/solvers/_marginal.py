"""Gaussian responses solved in the space of the observations: y ~ N(Xβ, B(θ)), with no need of any noise."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cache, cached_property, partial, reduce
from itertools import accumulate
from typing import Any

import numpy as np
import scipy.sparse as sp

from cofield._memory import require_memory
from cofield._partials import Partials
from cofield._typing import Array, Indices
from cofield.fields.core._contract import CovarianceOperator, HasCostlyCovariance
from cofield.fields.core._evaluation import covariance_of
from cofield.fields.parameters._access import may_be_indefinite
from cofield.fields.parameters._part import descendants
from cofield.inference.problem._expansion import Expansion
from cofield.inference.problem._parameters import Theta
from cofield.inference.problem._problem import Problem
from cofield.inference.solvers._dense_terms import DenseTerm
from cofield.inference.solvers._kriging import Kriging
from cofield.inference.solvers._least_squares import LeastSquares
from cofield.inference.solvers._solver import Density, Solver
from cofield.inference.solvers._structure import CovarianceStructure, Pieces, cost
from cofield.inference.solvers._terms import (
    JointForm,
    MarkovTerm,
    ObservableTerm,
    Parts,
    TermPredictor,
)
from cofield.linalg._adjoints import sampled_product
from cofield.linalg._elimination import Elimination, Exact
from cofield.linalg._roots import LOG_TWO_PI, Root, stacked_roots
from cofield.space._locations import Functionals, Locations


class Pathwise:
    """Matheron's rule: a prior draw of the terms, plus the kriged misfit of the data they would give."""

    def __init__(self, solver: "MarginalSolver", theta: Theta, covariance: Pieces) -> None:
        self.solver, self.theta, self.covariance = solver, theta, covariance

    @cached_property
    def _prior(self) -> tuple[list[list[CovarianceOperator]], list[sp.csr_array], Array]:
        terms, theta = self.solver.terms, self.theta
        return (
            [term.operators(theta) for term in terms],
            [term.projection(theta) for term in terms],
            stacked_roots(theta.noise),
        )

    def __call__(self, residual: Array, rng: np.random.Generator) -> Array:
        problem, (operators, projections, noise_root) = self.solver.problem, self._prior
        draws = [reduce(np.add, [operator.draw(rng) for operator in own]).ravel() for own in operators]
        errors = rng.standard_normal((problem.record[-1] + 1, len(noise_root))).dot(noise_root.T)
        misfit = residual - errors[problem.record, problem.outcome]
        for term, projection, draw in zip(problem.terms, projections, draws, strict=True):
            misfit -= term.rows.evaluate((projection @ draw).reshape(len(term.rows.where), -1))
        solved = self.covariance.solve(misfit)
        for term, own, draw in zip(problem.terms, operators, draws, strict=True):
            weights = term.rows.spread(solved)
            for operator in own:
                draw += operator.dot(weights).ravel()
        return np.concatenate(draws)


class ObservationSolver(Solver):
    """Where only the sign of η is seen, v is log|η|."""

    @abstractmethod
    def given(self, theta: Theta, expansion: Expansion | None = None) -> LeastSquares: ...

    @cached_property
    def _signs(self) -> Array:
        return 2 * self.problem.y[self.problem.thresholded_rows] - 1

    def log_density(self, theta: Theta, b: Array, v: Array) -> Density:
        problem, design, hidden = self.problem, self.problem.coefficients.design, self._signs * np.exp(v)
        response = problem.y.copy()
        response[problem.thresholded_rows] = hidden
        residual = response - problem.offset - design.dot(b)

        covariance, (prior, prior_slope) = self.given(theta).covariance, problem.coefficients.log_prior(b)
        scaled = covariance.solve(residual)

        def backward(partials: Partials) -> Array:
            self._pull_back(partials, theta, covariance, np.column_stack([residual]))
            return np.concatenate(
                [prior_slope + scaled.dot(design), 1 - hidden * scaled[problem.thresholded_rows]]
            )

        return prior + v.sum() - (
            covariance.logdet + residual.dot(scaled) + len(scaled) * LOG_TWO_PI
        ) / 2, backward

    def pull_back(
        self, partials: Partials, theta: Theta, expansion: Expansion | None, given: LeastSquares
    ) -> None:
        self._pull_back(partials, theta, given.covariance, given.residual_moments())

    def pull_back_residuals(
        self, partials: Partials, theta: Theta, covariance: Any, residuals: Array
    ) -> None:
        self._pull_back(partials, theta, covariance, residuals)

    @abstractmethod
    def _pull_back(self, partials: Partials, theta: Theta, covariance: Any, residuals: Array) -> None:
        """The gradient of −(log|B| + Σ rᵀB⁻¹r) / 2, over the columns r."""

    @property
    def unknowns(self) -> int:
        return len(self._signs)

    def from_coordinates(self, theta: Theta, v: Array) -> Array:
        return self._signs * np.exp(v)

    def to_coordinates(self, theta: Theta, values: Array) -> Array:
        if ((magnitudes := self._signs * values) <= 0).any():
            raise ValueError(f"hidden[{magnitudes.argmin()}] does not have the sign that was observed")
        return np.log(magnitudes)


class MarginalSolver(ObservationSolver):
    route = "marginal"
    terms: Sequence[ObservableTerm]

    def __init__(
        self, problem: Problem, terms: Sequence[ObservableTerm], structure: CovarianceStructure
    ) -> None:
        super().__init__(problem, terms)
        self.structure, sizes = structure, structure.sizes
        what = f"the dense covariance of {max(sizes):,} observations"
        require_memory(
            32 * sum(size**2 for size in sizes), what, "use cf.SPDE, which is sparse, or cf.Vecchia"
        )
        self.method = f"{len(sizes)} dense factor{'s' * (len(sizes) > 1)} of size {max(sizes):,}"
        # Noise can hide that a user's own covariance is indefinite. The built-in ones never are.
        self.doubted = [term for term in terms if may_be_indefinite(problem.parameters.fields[term.k])]
        self._lone_field = len(terms) == 1 and isinstance(terms[0], DenseTerm)

    def given(self, theta: Theta, expansion: Expansion | None = None) -> LeastSquares:
        for term in self.doubted:
            Root(covariance_of(theta.fields[term.k], Functionals.every(term.where, term.p)))
        covariance = self.structure(theta)
        return LeastSquares(self.problem, covariance, Pathwise(self, theta, covariance))

    def predictor(
        self, theta: Theta, k: int, new: Locations, joint: bool, parts: Parts = None
    ) -> TermPredictor:
        if parts is not None or not self._lone_field:
            return super().predictor(theta, k, new, joint, parts)
        # Kriging from the data, which have noise, is better conditioned than from the field's draw.
        problem, size = self.problem, self.size
        kriging = Kriging(theta.fields[0], problem.terms[0].rows, self.structure(theta).whiten, new, joint)

        def draw(x: Array, rng: np.random.Generator) -> Array:
            residual = problem.y - problem.offset - problem.coefficients.design @ x[size:]
            if len(signed := problem.thresholded_rows):
                residual[signed] = (problem.observation_matrix @ x[:size])[signed]
            return kriging.draw(residual, rng)

        return draw

    def predictor_rows(self, k: int) -> int:
        return len(self.problem.y) if self._lone_field else super().predictor_rows(k)

    def _pull_back(self, partials: Partials, theta: Theta, covariance: Pieces, residuals: Array) -> None:
        self.structure.pull_back(partials, theta, covariance, covariance.solve(residuals))

    @cached_property
    def cost(self) -> float:
        parts = [part for field in self.problem.parameters.fields for part in descendants(field)]
        return cost(self.structure) / 30_000 + sum(
            part.covariance_cost(len(self.problem.y))
            for part in parts
            if isinstance(part, HasCostlyCovariance)
        )


class NoiselessSolver(ObservationSolver):
    """Terms with a sparse precision whose sum is observed exactly."""

    route = "noiseless"
    method = "a sparse factor of the unobserved values"
    terms: Sequence[MarkovTerm]

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, [MarkovTerm(problem, k) for k in range(len(problem.terms))])

    def given(self, theta: Theta, expansion: Expansion | None = None) -> LeastSquares:
        form = JointForm(self.terms, theta, self.memo)
        precision, sources = form.precision, (self._stacked(form.projections), form.precision.null_space)
        elimination = self.memo.get(
            "elimination",
            lambda: Elimination(self.problem.observation_matrix @ sources[0], sources[1]),
            sources,
        )
        exact = Exact(precision, elimination)
        return LeastSquares(self.problem, exact, exact.latent)

    def _pull_back(self, partials: Partials, theta: Theta, covariance: Exact, residuals: Array) -> None:
        """Fisher's identity, over x given y. A projection enters through the constraint y = A P x."""
        form, A = JointForm(self.terms, theta, self.memo), self.problem.observation_matrix
        pattern, means, nodes = (
            form.precision.pattern,
            covariance.latent(residuals),
            covariance.elimination.from_rest,
        )
        moments = sampled_product(means, means, pattern)
        if covariance.rest is not None:
            moments += covariance.covariances(pattern)
        firsts = list(accumulate((len(term.where) * term.p for term in self.terms), initial=0))

        @cache
        def multipliers() -> tuple[Array, Array]:
            # With α = B⁻¹r, the adjoint of A P is α x̄ᵀ − B⁻¹ A P Q⁻¹, and the last is the map from y to x̄.
            count = len(residuals)
            require_memory(
                16.0 * count * nodes.shape[0], "the gradient of loadings without noise", "add noise"
            )
            return covariance.solve(residuals), covariance.latent(np.eye(count))

        def adjoint(k: int, rows: Indices, columns: Indices) -> Array:
            (scaled, kriging), own = multipliers(), A.T.tocsr()[rows + firsts[k]]
            columns = columns + self.spans[k].start
            return np.einsum("ij,ij->i", own @ scaled, means[columns]) - own.multiply(kriging[columns]).sum(
                axis=1
            )

        form.pull_back(partials, moments, [partial(adjoint, k) for k in range(len(self.terms))])

    @property
    def cost(self) -> float:
        return 1000.0 + 2 * self.size
