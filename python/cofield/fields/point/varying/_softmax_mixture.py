"""Mixtures of stationary fields whose weights are estimated."""

import dataclasses
from functools import cache, partial
from typing import Any

from scipy.special import softmax

from cofield._partials import Partials
from cofield._typing import Array, Parameter, SitesLike
from cofield.fields.core._kernels import CovarianceTerm
from cofield.fields.parameters._domains import Domain
from cofield.fields.parameters._names import Step
from cofield.fields.parameters._scales import Scales
from cofield.fields.point._base import PointField
from cofield.fields.point._separable import Separable
from cofield.fields.point.correlations._base import Correlation
from cofield.fields.point.varying._latent import LatentDriven, spread_domain
from cofield.fields.point.varying._locally_stationary import require_local_field, weighted_terms
from cofield.space._locations import Locations


class SoftmaxMixture(LatentDriven, PointField):
    """v(s) = Σ_k A_k(s) u_k(s), with the weights A_k(s) = exp(spread z_k(s)) / Σ_l exp(spread z_l(s)).

    The u_k are independent stationary fields, often with anisotropies in different directions, and the z_k
    independent Gaussian processes of variance 1, which a model samples. It is Higdon's model in the
    discussion of Gelfand and others (2004). The field is Gaussian only given the z_k: see `realisation`.

    Args:
        fields: Two or more of `Process`, `Separable`, `LMC` or sums of them. A correlation stands for
            `Separable(correlation)`.
        spread: The larger it is, the more one field prevails at each site.
        latent: The correlation of the z_k, by default `Matern(nu=1.5)`. With `AR1()` they evolve in time.
        sites, white: To fix the z_k at these sites or times, a row for each, whitened by the lower Cholesky
            factor of its correlation matrix.
    """

    fields: Any
    spread: Parameter = None
    latent: Any = None
    _: dataclasses.KW_ONLY
    sites: SitesLike | None = None
    white: Parameter = None
    _stacks = True

    def __post_init__(self) -> None:
        if not isinstance(self.fields, list | tuple) or len(self.fields) < 2:
            raise ValueError(f"SoftmaxMixture needs a list of two or more fields, not {self.fields!r}")
        self.fields = [Separable(each) if isinstance(each, Correlation) else each for each in self.fields]
        for field in self.fields:
            require_local_field(field)
        super().__post_init__()

    def domains(self) -> dict[str, Domain]:
        return {"spread": spread_domain(), "white": self._white_domain()}

    def _scales_for(self, step: Step, scales: Scales) -> Scales:
        # Even weights leave a mixture of r fields with 1 / r of their variance.
        return Scales(scales.variance * len(self.fields), scales.where)

    def _count(self, p: int) -> int:
        return len(self.fields)

    def _weights(self, where: Locations) -> Array:
        return softmax(self.spread * self._latent_values(where), axis=1)

    def _pull_back_weights(self, partials: Partials, where: Locations, adjoint: Array) -> None:
        weights = self._weights(where)
        in_logs = weights * (adjoint - (adjoint * weights).sum(axis=1, keepdims=True))
        partials.add(self, "spread", float((in_logs * self._latent_values(where)).sum()))
        self._pull_back_latent(partials, where, self.spread * in_logs)

    def covariance_terms(self) -> list[CovarianceTerm]:
        def add_adjoint(k: int, partials: Partials, where: Locations, adjoint: Array) -> None:
            finish, shape = partial(self._pull_back_weights, partials, where), (len(where), len(self.fields))
            partials.buffer((id(self), id(where)), shape, finish)[:, k] += adjoint[:, 0]

        return weighted_terms(self.fields, cache(lambda where: self._weights(where)[:, None]), add_adjoint)
