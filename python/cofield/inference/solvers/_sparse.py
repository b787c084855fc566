"""Fields with a sparse precision: one factorisation of Q(θ) + ZᵀCZ, β included."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from cofield._partials import Partials
from cofield._typing import Array
from cofield.inference.problem._expansion import Expansion
from cofield.inference.problem._parameters import Theta
from cofield.inference.problem._problem import Problem
from cofield.inference.solvers._latent import Average, LatentSolver, Whitened
from cofield.inference.solvers._terms import JointForm, MarkovTerm
from cofield.linalg._adjoints import Moments
from cofield.linalg._constrained_factor import Assembly, ConstrainedFactor, prior_logdet
from cofield.linalg._null_space import NullSpace
from cofield.linalg._precision import Pattern, Precision


def _analyse(prior: Pattern, data: Pattern, null_space: NullSpace | None) -> Assembly:
    return Assembly(data.size, [(prior.rows, prior.columns), (data.rows, data.columns)], null_space)


# In rough microseconds. Beside it, what Python does for an evaluation is small.
_LONG_FACTORISATION = 2e4


class SparsePosterior:
    """Factors Q + G, for a prior Q on the first rows and the data's G, analysing each pattern once."""

    def __init__(self) -> None:
        # A pattern that depends on θ, as an interaction's radius makes it, tends to come back.
        self.analyse = lru_cache(4)(_analyse)
        #: Rough microseconds for a factorisation and for a solve, once one has been made.
        self.cost = self.solve_cost = 0.0

    def __call__(self, prior: Precision, pattern: Pattern, values: Array) -> ConstrainedFactor:
        assembly = self.analyse(prior.pattern, pattern, prior.null_space)
        cycles, entries = assembly.work
        self.solve_cost = entries / 1500
        self.cost = cycles / 2500 + len(prior.values) / 300
        return ConstrainedFactor(assembly, [prior.values, values])


class SparseSolver(LatentSolver):
    route = "sparse"
    terms: Sequence[MarkovTerm]

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, [MarkovTerm(problem, k) for k in range(len(problem.terms))])
        self.factor = SparsePosterior()
        self.method = (
            f"a sparse factor of {['', 'the field and ', 'the terms and '][min(len(self.terms), 2)]}beta"
        )

    def given(self, theta: Theta, expansion: Expansion | None = None) -> Whitened:
        # Newton's steps and expectation propagation ask again for one θ.
        form = self.memo.get("form", lambda: JointForm(self.terms, theta, self.memo), depends=[theta])
        prior, likelihood = form.precision, self.likelihood(form.projections)
        quadratic = likelihood.at(theta, expansion)
        root = self.factor(prior, quadratic.pattern, quadratic.values)
        given = Whitened(root, prior_logdet(prior) - root.logdet, quadratic, likelihood)
        given.memo.get("form", lambda: form, depends=[theta])
        return given

    def _inverse(self, given: Whitened) -> Moments:
        root = given.root
        assert isinstance(root, ConstrainedFactor)
        return given.memo.get("inverse", lambda: Moments(root))

    def covariances(self, given: Whitened) -> Array:
        return self._inverse(given).on(given.likelihood.pattern)

    def _pull_back(
        self, partials: Partials, theta: Theta, expansion: Expansion | None, given: Whitened, average: Average
    ) -> None:
        root, white, signs = given.root, average.white, average.signs
        assert isinstance(root, ConstrainedFactor)
        if (draw := average.draw) is None:
            inverse = self._inverse(given)
        else:
            inverse = Moments(root, root.draw_adjoint(draw.z, draw.in_x))
            white, signs = np.column_stack([white[:, 0], draw.in_z]), signs[:2]
        moments = inverse.plus(columns := root.color(white), signs)
        form = given.memo.get("form", lambda: JointForm(self.terms, theta, self.memo), depends=[theta])
        likelihood = given.likelihood
        mean, second = columns[:, 0], moments.on(likelihood.pattern)
        likelihood.pull_back(partials, theta, expansion, mean, second, average.x)
        projections = self._by_term(
            likelihood.projection_adjoint(theta, given.quadratic, mean, second, average.x, average.tilt)
        )
        form.pull_back(partials, moments.on(form.precision.pattern), projections)

    @property
    def cost(self) -> float:
        return self.factor.cost + self.rebuilding_cost

    @property
    def is_mostly_native(self) -> bool:
        return self.factor.cost > _LONG_FACTORISATION + 3 * self.rebuilding_cost

    @property
    def solve_cost(self) -> float:
        return self.factor.solve_cost
