"""Coregionalization whose loadings are Gaussian processes."""

import dataclasses
from typing import Any

import numpy as np

from cofield._partials import Partials
from cofield._typing import Array, Parameter, SitesLike
from cofield.fields.parameters._array import RealArray
from cofield.fields.parameters._domains import Domain, Real
from cofield.fields.parameters._loadings import triangular_default
from cofield.fields.parameters._names import Step
from cofield.fields.parameters._scales import Scales
from cofield.fields.point.varying._latent import LatentDriven
from cofield.fields.point.varying._loaded import Loaded, as_field, with_count
from cofield.priors import HalfNormal
from cofield.space._locations import Locations


def _implied(shape: tuple[int, ...]) -> int | None:
    return shape[0] if len(shape) == 2 and shape[0] == shape[1] else None


class GaussianLoadings(LatentDriven, Loaded):
    """v(s) = A(s) u(s), for a lower triangular A(s) with the entries b_jk(s), and |b_jj(s)| on its diagonal.

    Each b_jk(s) = A_jk + spread_j z_jk(s), for independent Gaussian processes z_jk of variance 1. A model
    samples them. The field is Gaussian only given them: see `realisation`.

    Args:
        field: The correlations of independent processes u_j of variance 1, or any field u.
        A: The lower triangular mean of the b_jk, as in `LMC`. Gelfand and others (2004) take it to be zero.
        spread: The standard deviation of each row's entries, in that component's units.
        latent: The correlation of the z_jk, by default `Matern(nu=1.5)`. With `AR1()` they evolve in time.
        sites, white: To fix the z_jk at these sites or times, those processes row by row, each whitened by
            the lower Cholesky factor of its correlation matrix.
    """

    A: Parameter = None
    spread: Parameter = None
    latent: Any = None
    _: dataclasses.KW_ONLY
    sites: SitesLike | None = None
    white: Parameter = None

    def __post_init__(self) -> None:
        self.field = as_field(self.field, None)
        super().__post_init__()

    def domains(self) -> dict[str, Domain]:
        spread = Real(
            0, closed="lower", length="p", default=lambda scales: HalfNormal(scales.variance**0.5 / 2)
        )
        mean = RealArray(_implied, "a square matrix", lambda scales: triangular_default(scales, scales.p), 1)
        return {"A": mean, "spread": spread, "white": self._white_domain()}

    def _check(self) -> None:
        super()._check()
        self.field = with_count(self.field, self.p)
        if np.ndim(self.A) and any(
            each not in (0, None) for j, row in enumerate(self.A) for each in row[j + 1 :]
        ):
            raise ValueError("GaussianLoadings's A is lower triangular, so give zeros above its diagonal")

    def _scales_for(self, step: Step, scales: Scales) -> Scales:
        return Scales(np.ones(scales.p), scales.where)

    def _count(self, p: int) -> int:
        return p * (p + 1) // 2

    def _entries(self, where: Locations) -> tuple[Array, Array]:
        """The b_jk and the z_jk as lower triangular matrices."""
        p = len(self.A)
        Z = np.zeros((len(where), p, p))
        Z[:, np.tri(p, dtype=bool)] = self._latent_values(where)
        return self.A + np.reshape(self.spread, (-1, 1)) * Z, Z

    def _matrices(self, where: Locations) -> Array:
        b = self._entries(where)[0]
        return np.where(np.eye(len(self.A), dtype=bool), np.abs(b), b)

    def _pull_back_matrices(self, partials: Partials, where: Locations, adjoint: Array) -> None:
        (b, Z), p = self._entries(where), len(self.A)
        in_b = np.where(np.eye(p, dtype=bool), np.sign(b), np.tri(p)) * adjoint
        partials.add(self, "A", in_b.sum(axis=0))
        partials.add(self, "spread", (in_b * Z).sum(axis=(0, 2)))
        self._pull_back_latent(
            partials, where, (in_b * np.reshape(self.spread, (-1, 1)))[:, np.tri(p, dtype=bool)]
        )
