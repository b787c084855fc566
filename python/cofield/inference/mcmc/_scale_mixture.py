"""Student-t responses as Gaussian ones with random precisions, so that the terms integrate out exactly.

y ~ N(η, scale² / λ), with λ ~ Gamma(df / 2, df / 2). Each λ is held as its normal score under that prior,
which pins `df` far less than λ itself does.
"""

import numpy as np
from scipy.special import gammainc, gammaincinv, ndtr, ndtri

from cofield._typing import Array
from cofield.families._symmetric import StudentT
from cofield.inference.laplace._posterior import ApproximatePosterior, Point
from cofield.inference.problem._expansion import FixedExpansion
from cofield.inference.problem._parameters import Theta
from cofield.inference.solvers._latent import LatentSolver, Whitened
from cofield.inference.solvers._solver import Solver
from cofield.linalg._roots import LOG_TWO_PI

# With more rows than this for each value of the terms, the errors average out and quadratics serve well.
_MOST_ROWS = 4
# The relative step of a central difference in df.
_STEP = 1e-4


def suits_scale_mixture(solver: Solver) -> bool:
    """Whether every non-Gaussian response is a plain Student-t, whose error the terms could take over."""
    if not (isinstance(solver, LatentSolver) and 0 < len(solver.responses.y) <= _MOST_ROWS * solver.size):
        return False
    plain, families = bool(solver.responses.measurement.is_plain.all()), solver.problem.families
    return plain and all(type(families[j]) is StudentT for j in np.unique(solver.responses.outcome))


class GivenScores(ApproximatePosterior):
    """p(θ) p(y | θ, scores). The scores' own density is N(0, I) whatever θ is."""

    solver: LatentSolver

    def __init__(self, solver: Solver, scores: Array) -> None:
        super().__init__(solver)
        self.responses, self.levels = self.solver.responses, ndtr(scores)
        self.seen = self.responses.y - self.responses.offset

    def _scales_and_shapes(self, theta: Theta) -> tuple[Array, Array]:
        return theta.family["scale"][self.responses.outcome], theta.family["df"][self.responses.outcome] / 2

    def _lambdas(self, shape: Array) -> Array:
        return gammaincinv(shape, self.levels) / shape

    def _quadratics(self, theta: Theta) -> FixedExpansion:
        (scale, shape), seen = self._scales_and_shapes(theta), self.seen
        precision = self._lambdas(shape) / scale**2
        # The solver adds the family's own constants.
        constants = self.responses.at(theta).constants
        level = (np.log(precision) - LOG_TWO_PI - precision * seen**2) / 2 - constants
        return FixedExpansion(seen, 0 * seen, level, precision * seen, precision)

    def _given(self, theta: Theta) -> Whitened:
        return self.solver.given(theta, self._quadratics(theta))

    def slope(self, point: Point) -> Array:
        """A row's log-precision has the slope (1 − precision × E error²) / 2."""
        theta, given, partials = point.theta, point.given, self.space.partials(point.theta)
        quadratics, (scale, shape) = self._quadratics(theta), self._scales_and_shapes(theta)
        self.solver.pull_back_tilted(
            partials, theta, quadratics, given, given.conditional(None), 0 * self.seen
        )
        squares = self._errors(given, given.root.color(given.centre)) ** 2 + self.solver.row_variances(given)
        in_log = (1 - quadratics.curvature * squares) / 2
        slopes = {}
        if "scale" in self.responses.estimated:
            slopes["scale"] = in_log * (-2 / scale)
        if "df" in self.responses.estimated:
            rise = np.log(self._lambdas(shape * (1 + _STEP)) / self._lambdas(shape * (1 - _STEP)))
            slopes["df"] = in_log * (rise / (4 * _STEP * shape))
        for key, by_row in slopes.items():
            by_outcome = np.bincount(self.responses.outcome, by_row, len(self.solver.problem.families))
            partials.add(theta, key, by_outcome.astype(float))
        return self.space.gradient(point.u, theta, partials)

    def _errors(self, given: Whitened, x: Array) -> Array:
        return self.seen - given.likelihood.non_gaussian_design @ x

    def next_scores(self, point: Point, rng: np.random.Generator) -> Array:
        """Gibbs steps: x given λ, and then λ ~ Gamma((df + 1) / 2, (df + error² / scale²) / 2)."""
        scale, shape = self._scales_and_shapes(point.theta)
        errors = self._errors(point.given, point.given.draw(rng)) / scale
        return ndtri(gammainc(shape, shape * rng.gamma(shape + 0.5, 1 / (shape + errors**2 / 2))))
