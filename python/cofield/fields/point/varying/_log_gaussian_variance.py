"""A variance whose logarithm is a Gaussian process."""

import dataclasses
from typing import Any

import numpy as np

from cofield._partials import Partials
from cofield._typing import Array, Parameter, SitesLike
from cofield.fields.parameters._domains import Domain
from cofield.fields.point.varying._latent import LatentDriven, spread_domain
from cofield.fields.point.varying._loaded import Loaded
from cofield.space._locations import Locations


class LogGaussianVariance(LatentDriven, Loaded):
    """v(s) = σ(s) u(s), where log σ²(s) = spread z(s) for a Gaussian process z of variance 1.

    So T(s) = σ²(s) T, whose median is the covariance T of u. A model samples z. The field is Gaussian only
    given z: see `realisation`.

    Args:
        field: Any field u.
        spread: The standard deviation of log σ². A list gives each component its own, and its own z.
        latent: The correlation of z, by default `Matern(nu=1.5)`. With `AR1()` the variance evolves in time.
        covariate: The name of a covariate x, to make z a process over its values and not over the sites.
            Then T(s) = g(x(s)) T, for a smooth function g that is estimated.
        sites, white: To fix z at these sites, times or values, z whitened by the lower Cholesky factor of
            its correlation matrix.
    """

    spread: Parameter = None
    latent: Any = None
    _: dataclasses.KW_ONLY
    covariate: str | None = None
    sites: SitesLike | None = None
    white: Parameter = None

    def __post_init__(self) -> None:
        if not isinstance(self.covariate, str | None):
            raise TypeError(
                f"LogGaussianVariance's covariate must be a column's name, not {self.covariate!r}"
            )
        super().__post_init__()

    def domains(self) -> dict[str, Domain]:
        return {"spread": spread_domain("shared"), "white": self._white_domain()}

    def _count(self, p: int) -> int:
        return p if isinstance(self.spread, list | np.ndarray) else 1

    def _matrices(self, where: Locations) -> Array:
        return np.exp(self.spread / 2 * self._latent_values(where))

    def _pull_back_matrices(self, partials: Partials, where: Locations, adjoint: Array) -> None:
        in_logs = adjoint * self._matrices(where) / 2
        slopes = (in_logs * self._latent_values(where)).sum(axis=0)
        partials.add(self, "spread", slopes if np.ndim(self.spread) else slopes.item())
        self._pull_back_latent(partials, where, in_logs * self.spread)
