"""Mixtures of stationary fields, each of which prevails near its own centre."""

import dataclasses
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofield._partials import Partials
from cofield._typing import Array, Parameter
from cofield.fields.core._evaluation import is_unbounded, states_terms, terms_of
from cofield.fields.core._field import Field, summands_of
from cofield.fields.core._kernels import CovarianceTerm
from cofield.fields.parameters._domains import Domain, Real
from cofield.fields.point._base import PointField
from cofield.fields.point._mixing import Repeated
from cofield.fields.point._surfaces import evaluate
from cofield.fields.point.correlations._base import distances, length_prior
from cofield.fields.point.varying._loaded import loaded_terms
from cofield.space._locations import Locations
from cofield.space._sites import as_sites


def require_local_field(item: Field) -> None:
    parts = summands_of(item) if isinstance(item, Field) else [item]
    if not all(isinstance(part, PointField) and states_terms(part) for part in parts):
        raise TypeError(f"a local field must be a Process, Separable, LMC or sum of them, not {item!r}")
    if is_unbounded(item):
        raise ValueError("a local field needs a covariance, which an unbounded variogram lacks")


def weighted_terms(
    fields: list[Field],
    weights: Callable[[Locations], Array],
    add_adjoint: Callable[[int, Partials, Locations, Array], None],
) -> list[CovarianceTerm]:
    """Those of Σ_j b_j(s) u_j(s), for weights of shape (n, 1, r) or (n, p, r)."""

    def column(j: int, where: Locations) -> Array:
        return weights(where)[:, :, j]

    terms = []
    for j, field in enumerate(fields):
        if (own := terms_of(field)) is None:
            raise TypeError(f"a local field must be a Process, Separable, LMC or sum of them, not {field!r}")
        terms += loaded_terms(own, partial(column, j), partial(add_adjoint, j))
    return terms


class LocallyStationary(Repeated):
    """w_l(s) = Σ_j b_l(s, t_j) u_jl(s), for independent stationary fields u_j and their centres t_j.

    Unless given, the weights are b_l(s, t_j) ∝ 1 / (bandwidth_l² + |s − t_j|²), with Σ_j b_l² = 1.

    Args:
        fields: For each centre a `Process`, `Separable`, `LMC` or sum of them. One alone is repeated. With
            an `LMC` of rank 1, the components share one process at each centre.
        centres: The (r, d) points t_j.
        bandwidth: Shared by the components unless it is a list.
        weights: In place of a bandwidth, a function b(sites, centres) that gives (n, r) or (n, p, r) values.
    """

    fields: Any
    centres: Any
    bandwidth: Parameter = None
    weights: Callable[[Array, Array], ArrayLike] | None = dataclasses.field(default=None, kw_only=True)
    _listed = "fields"

    def __post_init__(self) -> None:
        self.centres = as_sites(self.centres, "centres").copy()
        if self.weights is not None and not (callable(self.weights) and self.bandwidth is None):
            raise ValueError("give either a bandwidth or a function weights(sites, centres)")
        super().__post_init__()
        if self._given() != len(self.centres):
            raise ValueError(f"LocallyStationary has {self._given()} fields for {len(self.centres)} centres")

    def _require_item(self, item: Field) -> None:
        require_local_field(item)

    def domains(self) -> dict[str, Domain]:
        bandwidth = Real(0, length="shared", default=length_prior)
        return {"bandwidth": bandwidth} if self.weights is None else {}

    def _needed(self, p: int | None) -> int:
        return len(self.centres)

    def _sizes(self) -> dict[str, int | None]:
        return PointField._sizes(self)

    def _weights(self, where: Locations) -> Array:
        """b_l(s, t_j) as (n, 1, r) or (n, p, r)."""
        sites, (r, d) = where.sites, self.centres.shape
        if sites.shape[1] != d:
            raise ValueError(f"the centres have {d} coordinates and the sites {sites.shape[1]}")
        if (function := self.weights) is None:
            weights: Array = 1 / (
                np.reshape(self.bandwidth, (-1, 1)) ** 2 + distances(sites, self.centres)[:, None] ** 2
            )
            return weights / np.linalg.norm(weights, axis=2, keepdims=True)
        weights = evaluate("weights", lambda sites: function(sites, self.centres), where)
        if weights.shape[1:] not in ((r,), (self.p, r)):
            raise ValueError(f"weights must give shape (n, {r}) or (n, {self.p}, {r}), not {weights.shape}")
        return weights[:, None] if weights.ndim == 2 else weights

    def covariance_terms(self) -> list[CovarianceTerm]:
        weights = cache(self._weights)

        def add_adjoint(j: int, partials: Partials, where: Locations, adjoint: Array) -> None:
            if partials.wants(self, "bandwidth"):
                # Each weight is cⱼ / |c|, where d log cⱼ = −2 bandwidth cⱼ d bandwidth.
                b, bandwidth = weights(where), np.reshape(self.bandwidth, (-1, 1))
                rates = -2 * bandwidth / (bandwidth**2 + distances(where.sites, self.centres)[:, None] ** 2)
                slopes = (adjoint * b[:, :, j] * (rates[:, :, j] - (b * b * rates).sum(axis=2))).sum(axis=0)
                partials.add(self, "bandwidth", slopes if np.ndim(self.bandwidth) else float(slopes.sum()))

        return weighted_terms(self.fields, weights, add_adjoint)
