"""A covariance that grows with a covariate."""

import dataclasses
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from cofield._partials import Partials
from cofield._typing import Array, Parameter
from cofield.fields.core._contract import Support
from cofield.fields.parameters._domains import Domain, Real
from cofield.fields.parameters._names import Step
from cofield.fields.parameters._scales import Scales
from cofield.fields.point._surfaces import (
    SurfaceLike,
    at_typical_theta,
    evaluate,
    given_theta,
    positive,
    require_surface,
    support_of,
    theta_domain,
)
from cofield.fields.point.varying._loaded import Loaded
from cofield.priors import Uniform
from cofield.space._locations import Locations


class VaryingVariance(Loaded):
    """v(s) = g(x(s))^½ u(s), so that T(s) = g(x(s)) T, for any field u. Unless it is given, g(x) = x^ψ.

    For a function g of no given form, see `LogGaussianVariance`.

    Args:
        field: The field u, on sites, areas or times. Its covariance at a location is T where g = 1.
        covariate: The name of a covariate x, or a function x(sites) or x(sites, time). A power needs x > 0.
        psi: The exponent ψ, shared by the components unless it is a list. Its default prior is Uniform(0, 2).
        g: In place of a power, a function g(x, theta) that gives one positive value, or p, at each location.
        theta: The parameters of g: a number, a prior, or a list of them. The priors are cut to where g is
            positive at the data.
    """

    covariate: SurfaceLike
    psi: Parameter = None
    _: dataclasses.KW_ONLY
    g: Callable[..., ArrayLike] | None = None
    theta: Parameter = None

    def __post_init__(self) -> None:
        if self.g is not None and not (callable(self.g) and self.psi is None):
            raise ValueError("give VaryingVariance either the exponent psi or a function g(x, theta)")
        super().__post_init__()

    def domains(self) -> dict[str, Domain]:
        power = {"psi": Real(length="shared", default=lambda _: Uniform(0, 2))} if self.g is None else {}
        return {**power, **theta_domain(self, [self.g])}

    def _check(self) -> None:
        super()._check()
        require_surface("VaryingVariance's covariate", self.covariate)

    def supported_on(self) -> Support:
        return super().supported_on() | support_of([self.covariate])

    def _logs(self, where: Locations, p: int) -> Array:
        memo = self._memo.beside(where.memo)
        return memo.get(("logs", p), lambda: np.log(positive("the covariate", self.covariate, where, p)))

    def _g(self, where: Locations, p: int) -> Array:
        memo = self._memo.beside(where.memo)
        x = memo.get("x", lambda: evaluate("the covariate", self.covariate, where))

        def g(places: Array, theta: Parameter) -> Array:
            return given_theta(self, self.g)(x)

        return memo.get(("g", p), lambda: positive("g", partial(g, theta=self.theta), where, p), [self.theta])

    def _scales_for(self, step: Step, scales: Scales) -> Scales:
        if self.g is not None:
            typical = at_typical_theta(self, scales)._g(scales.where, scales.p).mean(axis=0)
            return Scales(scales.variance / typical, scales.where)
        typical = self._logs(scales.where, scales.p).mean(axis=0)
        if isinstance(self.psi, float | np.ndarray):
            return Scales(scales.variance * np.exp(-self.psi * typical), scales.where)
        # The prior must leave room for T at either end of ψ's default range.
        return Scales(scales.variance * np.exp(np.maximum(-2 * typical, 0)), scales.where)

    def _matrices(self, where: Locations) -> Array:
        if self.g is not None:
            return np.sqrt(self._g(where, self.p or 1))
        return np.exp(self.psi / 2 * self._logs(where, self.p or 1))

    def _pull_back_matrices(self, partials: Partials, where: Locations, adjoint: Array) -> None:
        if self.g is not None:
            self._pull_back_theta(partials, where, adjoint)
            return
        slopes = (adjoint * self._matrices(where) * self._logs(where, self.p or 1)).sum(axis=0) / 2
        partials.add(self, "psi", slopes if np.ndim(self.psi) else float(slopes.sum()))
