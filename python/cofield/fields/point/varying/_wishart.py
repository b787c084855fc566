"""Coregionalization whose matrix T(s) is itself a spatial process."""

import dataclasses
from typing import Any

import numpy as np

from cofield._notebook import printable
from cofield._partials import Partials
from cofield._typing import Array, Parameter, SitesLike
from cofield.fields.core._kernels import Kernel
from cofield.fields.parameters._domains import Covariance, Domain
from cofield.fields.parameters._names import Step
from cofield.fields.parameters._scales import Scales
from cofield.fields.point.correlations._built_in import Exponential
from cofield.fields.point.varying._latent import LatentDriven
from cofield.fields.point.varying._loaded import Loaded, as_field, with_count
from cofield.linalg._adjoints import cholesky_adjoint, lower_part
from cofield.linalg._roots import lower_cholesky
from cofield.priors import HuangWand
from cofield.space._locations import Locations


class SpatialWishart(LatentDriven, Loaded):
    """v(s) = A(s) u(s), where A(s) is the lower Cholesky factor of T(s) = L (Z(s) Z(s)ᵀ)⁻¹ Lᵀ.

    Z(s) is a p × df matrix of independent processes of variance 1 and L Lᵀ = `scale`, so T(s) is
    InverseWishart(df, scale) at each site, and T(s)⁻¹ is a spatial Wishart process (Gelfand and others 2004).
    A model samples Z. The field is Gaussian only given Z: see `realisation`.

    Args:
        field: The correlations of the independent processes u_j, or any field u.
        scale: The matrix L Lᵀ.
        df: A whole number, at least p. Left out it is p + 2, for which the mean of T(s) is `scale`.
        latent: The correlation of Z's processes, or one for each row. Left out, it is `Exponential()`.
            With `AR1()` or `Temporal(...)`, Z and so A evolve in time and are the same at every site.
        inverse: False makes T(s) = L Z(s) Z(s)ᵀ Lᵀ itself the Wishart process.
        sites, white: To fix Z at these sites or times, its p df processes row by row, each whitened by the
            lower Cholesky factor of its correlation matrix.
    """

    scale: Parameter = None
    df: int | None = None
    latent: Any = None
    _: dataclasses.KW_ONLY
    inverse: bool = True
    sites: SitesLike | None = None
    white: Parameter = None
    _latent_by_component = True

    def __post_init__(self) -> None:
        self.field = as_field(self.field, None)
        if self.df is not None and not (isinstance(self.df, int | np.integer) and self.df > 0):
            raise ValueError(
                f"SpatialWishart's df counts processes, so it is a whole number, not {self.df!r}"
            )
        super().__post_init__()

    def _default_latent(self) -> Kernel:
        return Exponential()

    def _count(self, p: int) -> int:
        return p * (self.df or p + 2)

    def domains(self) -> dict[str, Domain]:
        def default(scales: Scales) -> HuangWand:
            df = self.df or scales.p + 2
            return HuangWand(2, np.sqrt(scales.variance * (df - scales.p + 1 if self.inverse else 1 / df)))

        return {"scale": Covariance(default=default), "white": self._white_domain()}

    def _check(self) -> None:
        super()._check()
        self.field = with_count(self.field, self.p)
        if self.df is not None and self.df < (self.p or 1):
            raise ValueError(
                printable(f"SpatialWishart needs df ≥ {self.p}, the number of components, not {self.df}")
            )

    def _scales_for(self, step: Step, scales: Scales) -> Scales:
        return Scales(np.ones(scales.p), scales.where)

    def _factors(self, where: Locations) -> tuple[Array, Array]:
        """Each location's Z, and the lower B for which A = L B. They do not depend on the scale."""
        values, p = self._latent_values(where), len(self.scale)

        def build() -> tuple[Array, Array]:
            Z = values.reshape(len(where), p, values.shape[1] // p)
            if not self.inverse:
                return Z, np.linalg.cholesky(Z @ Z.transpose(0, 2, 1))
            # With the order of the rows reversed, the inverse of a Cholesky factor's transpose is lower.
            flipped = np.linalg.cholesky((Z @ Z.transpose(0, 2, 1))[:, ::-1, ::-1])
            return Z, np.linalg.inv(flipped[:, ::-1, ::-1].transpose(0, 2, 1))

        return self._memo.beside(where.memo).get("factors", build, [values])

    def _matrices(self, where: Locations) -> Array:
        return lower_cholesky(self.scale) @ self._factors(where)[1]

    def _pull_back_matrices(self, partials: Partials, where: Locations, adjoint: Array) -> None:
        (Z, B), root = self._factors(where), lower_cholesky(self.scale)
        partials.add(self, "scale", cholesky_adjoint(root, np.tensordot(adjoint, B, ([0, 2], [0, 2]))))
        # B Bᵀ is Z Zᵀ or its inverse, and dB = B Φ(B⁻¹ d(B Bᵀ) B⁻ᵀ).
        middle = lower_part(B.transpose(0, 2, 1) @ (root.T @ adjoint))
        side = B if self.inverse else np.linalg.inv(B).transpose(0, 2, 1)
        slopes = (side @ middle @ (side.transpose(0, 2, 1) @ Z)).reshape(len(Z), -1)
        self._pull_back_latent(partials, where, slopes * (-2 if self.inverse else 2))
