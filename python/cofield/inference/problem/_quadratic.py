"""The log-likelihood and β's prior as a quadratic in x = (latent field, β), plus a remainder.

Gaussian responses are quadratic exactly. Their sums of squares are formed once, so that a new noise variance
costs nothing per observation.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import scipy.sparse as sp

from cofield._partials import Partials
from cofield._typing import Array, Indices
from cofield.inference.problem._errors import Errors
from cofield.inference.problem._expansion import Expansion, FixedExpansion
from cofield.inference.problem._layout import Layout
from cofield.inference.problem._parameters import Theta
from cofield.inference.problem._responses import Remainder, Responses
from cofield.linalg._precision import Pattern, ProjectionAdjoint, same_pattern


@dataclass(eq=False, slots=True)
class Quadratic:
    """log p(y | x) + log p(β) = constant + shiftᵀx − xᵀ G x / 2 + R(x), with G's lower triangle given."""

    pattern: Pattern
    values: Array
    shift: Array
    constant: float
    #: R(x) + `level`, or None if every response is Gaussian. The level gives R a posterior mean near zero.
    remainder: Remainder | None
    level: float
    #: The quadratics' b and c for every row, with zeros for the Gaussian ones.
    slopes: Array
    curvatures: Array


class Likelihood:
    """Builds the `Quadratic` for one projection from the latent vector to the field's values."""

    def __init__(
        self,
        responses: Responses,
        errors: Errors,
        projection: sp.csr_array,
        like: "Likelihood | None",
        lasting: bool,
    ) -> None:
        """`like` is another's, whose layout may serve. A `lasting` projection is the same for every θ."""
        self.responses, self.errors, self.projection, self.lasting = responses, errors, projection, lasting
        self.problem = problem = responses.problem
        same = like is not None and same_pattern(like.projection, projection)
        self.layout: Layout = like.layout if like and same else Layout(problem, errors, projection)
        self.pattern, self.design = self.layout.pattern, self.layout.design(projection, once=lasting)
        self._latest: tuple[Expansion | None, Quadratic] | None = None

    @cached_property
    def non_gaussian_design(self) -> sp.csr_array:
        return self.design[self.problem.non_gaussian_rows] if self.errors.kinds else self.design

    def _weights(self, diagonal: Array | float, coefficients: Iterable[float] = ()) -> Array:
        """W's entries: a diagonal, plus the errors' precision for these c_k."""
        weights = np.zeros(self.layout.link_count)
        weights[self.layout.diagonal] = diagonal
        for entries, coefficient in zip(self.layout.indicated, coefficients, strict=False):
            weights[entries] += coefficient
        return weights

    def _spread(self, by_row: Array) -> Array:
        """Zᵀ times a vector."""
        return np.bincount(
            self.layout.columns, self.design.data * by_row[self.layout.rows], self.layout.size
        ).astype(float)

    def spread(self, by_row: Array) -> Array:
        """The same for a vector over the non-Gaussian rows."""
        whole = np.zeros(len(self.problem.y))
        whole[self.problem.non_gaussian_rows] = by_row
        return self._spread(whole)

    def _summarise(self, coefficients: Array) -> Array:
        """The Gaussian rows' G, shift and constant, one after another."""
        weights, residual = self._weights(0.0, coefficients), self.problem.y - self.problem.offset
        gram, weighted = (
            self.layout.equations.gram(self.design.data, weights),
            self.layout.weights(weights) @ residual,
        )
        return np.concatenate([gram, self._spread(weighted), [-residual @ weighted / 2]])

    @cached_property
    def _summaries(self) -> Array | sp.csr_array:
        sums = np.array([self._summarise(unit) for unit in np.eye(len(self.errors.indicators))])
        return sums if len(sums) <= 8 else sp.csr_array(sums)

    def _times(self, weights: Array, moments: Array) -> Array:
        return self.layout.equations.times(self.design.data, weights, np.ascontiguousarray(moments))

    def row_squares(self, moments: Array, rows: Indices | None = None) -> Array:
        """E (zᵢᵀx)² for these rows, or else the non-Gaussian ones, from x's second moment on the pattern."""
        squares = self.design.data * self._times(self._weights(1.0), moments)
        rows = self.problem.non_gaussian_rows if rows is None else rows
        return np.bincount(self.layout.rows, squares, len(self.problem.y))[rows].astype(float)

    def error_precision(self, theta: Theta) -> sp.csr_array:
        """That of the Gaussian rows, with zeros for the others."""
        return self.layout.weights(self._weights(0.0, self.errors.coefficients(theta.noise)[0]))

    def _beyond_gaussian(self, theta: Theta, expansion: Expansion | None) -> Quadratic:
        """The part that the noise does not affect: β's prior and the other families."""
        problem, prior = self.problem, self.problem.coefficients
        shift, (slopes, curvatures) = (
            np.append(np.zeros(self.layout.size - prior.size), prior.shift),
            np.zeros((2, len(problem.y))),
        )
        if expansion is None:
            return Quadratic(
                self.pattern, self.layout.prior, shift, prior.constant, None, 0.0, slopes, curvatures
            )
        curved, rows = problem.non_gaussian_rows, self.responses.at(theta)
        levels, slopes[curved], curvatures[curved] = own = expansion.quadratics(rows)
        level, remainder = float(levels.sum()), None
        values = self.layout.prior + self.layout.equations.gram(self.design.data, self._weights(curvatures))
        constant = prior.constant + rows.constant + level
        if not isinstance(expansion, FixedExpansion):
            remainder = rows.remainder(self.non_gaussian_design, *own[1:])
        elif expansion.anchor is not None:
            (stiffness, b), first = expansion.anchor, self.layout.size - prior.size
            values[(self.pattern.rows == self.pattern.columns) & (self.pattern.rows >= first)] += stiffness
            shift[first:] += stiffness * b
            constant -= stiffness * b.dot(b) / 2
        return Quadratic(
            self.pattern, values, shift + self._spread(slopes), constant, remainder, level, slopes, curvatures
        )

    def at(self, theta: Theta, expansion: Expansion | None) -> Quadratic:
        latest = self._latest
        if latest is None or latest[0] is not expansion or self.responses.estimated:
            latest = self._latest = expansion, self._beyond_gaussian(theta, expansion)
        rest = latest[1]
        if not self.errors.kinds:
            return rest
        (coefficients, normaliser), count = self.errors.coefficients(theta.noise), len(rest.values)
        total = coefficients @ self._summaries if self.lasting else self._summarise(coefficients)
        values, shift = rest.values + total[:count], rest.shift + total[count:-1]
        return replace(
            rest, values=values, shift=shift, constant=rest.constant + float(total[-1]) + normaliser
        )

    def _in_coefficients(self, mean: Array, moments: Array) -> Array:
        """The gradient of −E (r − Zx)ᵀ W (r − Zx) / 2 in the errors' c_k."""
        if self.lasting:
            halved = moments * np.where(self.pattern.rows == self.pattern.columns, 0.5, 1)
            return self._summaries @ np.concatenate([-halved, mean, [1]])
        layout, residual = self.layout, self.problem.y - self.problem.offset
        first, second = layout.linked_rows
        in_weights = residual[first] * (self.design @ mean - residual / 2)[second]
        in_weights -= layout.equations.in_weights(self.design.data, np.ascontiguousarray(moments))
        return np.array([in_weights[entries].sum() for entries in layout.indicated])

    def pull_back(
        self,
        partials: Partials,
        theta: Theta,
        expansion: Expansion | None,
        mean: Array,
        moments: Array,
        x: Array | None,
    ) -> None:
        """The gradient in the likelihood's parameters of the quadratic's mean, and of R at any x."""
        if self.errors.kinds and partials.wants(theta, "noise"):
            in_coefficients = self._in_coefficients(mean, moments)
            partials.add(theta, "noise", self.errors.pull_back(theta.noise, in_coefficients))
        if expansion is not None and self.responses.estimated and not isinstance(expansion, FixedExpansion):
            design, rows = self.non_gaussian_design, self.responses.at(theta)
            t = None if x is None else design @ x
            expansion.pull_back(partials, rows, design @ mean, self.row_squares(moments), t)

    def projection_adjoint(
        self,
        theta: Theta,
        quadratic: Quadratic,
        mean: Array,
        moments: Array,
        x: Array | None,
        tilt: Array | None = None,
    ) -> ProjectionAdjoint:
        """Aᵀ (h μᵀ − W Z M), where the quadratic is hᵀZx − xᵀZᵀWZx / 2, plus R's share at any x.

        A `tilt` takes the place of R's slope in each non-Gaussian row.
        """

        @cache
        def in_entries() -> Array:
            problem, layout, shift = self.problem, self.layout, quadratic.slopes
            coefficients = self.errors.coefficients(theta.noise)[0] if self.errors.kinds else np.empty(0)
            if self.errors.kinds:
                shift = shift + layout.weights(self._weights(0.0, coefficients)) @ (
                    problem.y - problem.offset
                )
            product = self._times(self._weights(quadratic.curvatures, coefficients), moments)
            in_design = shift[layout.rows] * mean[layout.columns] - product
            if x is not None:
                rows, excess = problem.non_gaussian_rows, np.zeros(len(shift))
                if tilt is None:
                    slope = self.responses.at(theta).derivatives(t := self.non_gaussian_design @ x, 1)[1]
                    excess[rows] = slope - quadratic.slopes[rows] + quadratic.curvatures[rows] * t
                else:
                    excess[rows] = tilt
                in_design += excess[layout.rows] * x[layout.columns]
            return layout.gathering @ in_design

        return lambda rows, columns: in_entries()[self.layout.entries_at(rows, columns)]
