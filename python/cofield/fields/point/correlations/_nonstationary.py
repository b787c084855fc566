"""Correlations whose range and direction change from place to place."""

import dataclasses
import math
from typing import Any

import numpy as np

from cofield._typing import Array, Parameter
from cofield.fields.core._contract import SPACE, Support, WideKernel
from cofield.fields.core._mesh_kernel import MeshKernel
from cofield.fields.parameters._domains import Domain, Real, is_estimated
from cofield.fields.parameters._names import Step
from cofield.fields.parameters._scales import Scales
from cofield.fields.point._surfaces import (
    SurfaceLike,
    at_typical_theta,
    is_surface,
    one_each,
    require_surface,
    support_of,
    theta_domain,
)
from cofield.fields.point.correlations._base import Correlation, coordinates
from cofield.fields.point.correlations._built_in import Spherical
from cofield.priors import Normal, Uniform
from cofield.space._locations import Locations


def require_every_dimension(owner: str, correlation: object) -> None:
    """Only a mixture of Gaussians may have its distances rescaled pair by pair."""
    if not isinstance(correlation, Correlation) or isinstance(correlation, Spherical | MeshKernel):
        raise TypeError(
            f"{owner} needs a correlation that is valid in every dimension, such as cf.Matern(), not "
            f"{correlation!r}"
        )


def overlaps(first: Array, second: Array, offsets: Array) -> tuple[Array, Array]:
    """|V_i + W_j| and h_ijᵀ (V_i + W_j)⁻¹ h_ij, for matrices V (n, d, d) and W (m, d, d) and h (d, n, m)."""
    d, rest = len(offsets), list(offsets)
    total = {(a, b): np.add.outer(first[:, a, b], second[:, a, b]) for a in range(d) for b in range(a + 1)}
    determinant: Any = 1.0
    squares: Any = 0.0
    # Symmetric elimination, on all the pairs at once.
    for k in range(d):
        determinant, squares = determinant * total[k, k], squares + rest[k] ** 2 / total[k, k]
        for a in range(k + 1, d):
            share = total[a, k] / total[k, k]
            rest[a] = rest[a] - share * rest[k]
            for b in range(k + 1, a + 1):
                total[a, b] = total[a, b] - share * total[b, k]
    return determinant, squares


def offsets_between(sites: Array, other: Array) -> Array:
    """s − s' as (d, n, m)."""
    return np.ascontiguousarray(sites.T)[:, :, None] - np.ascontiguousarray(other.T)[:, None]


class Nonstationary(WideKernel):
    """ρ(s, s') = |Σ|^¼ |Σ'|^¼ |M|^−½ ρ₀(√(hᵀ M⁻¹ h)), with h = s − s' and M = (Σ + Σ') / 2.

    Σ = Σ(s) and Σ' = Σ(s') are the kernel matrices of Paciorek and Schervish (2004). Near s the correlation
    is ρ₀ with its range times x(s)^ψ, and with `Anisotropy(angle(s), ratio(s))`. With a Gaussian ρ₀ it is
    the convolution of Higdon, Swall and Kern (1999).

    A surface is a covariate's name, or a function f(sites) or f(sites, time).

    Args:
        correlation: ρ₀: a Matérn, exponential, powered exponential or Gaussian, or your own if it is valid
            in every dimension.
        stretch: The positive surface x.
        angle: A surface, number or prior: the main axis's angle in radians, anticlockwise from the x axis.
        ratio: A positive surface, number or prior: the range across that axis over the range along it. Give
            either of the two, and the other is one number to estimate. They need sites on a plane.
        psi: The exponent ψ. It is 1 unless given; None or a prior has it estimated, and x should then be
            divided by a typical value.
        theta: A list of numbers and priors, which functions receive if they have an argument `theta`.
    """

    correlation: Correlation
    stretch: SurfaceLike | None = None
    angle: SurfaceLike | Parameter = None
    ratio: SurfaceLike | Parameter = None
    _: dataclasses.KW_ONLY
    psi: Parameter = 1.0
    theta: Parameter = None

    def __post_init__(self) -> None:
        require_every_dimension("Nonstationary", self.correlation)
        if self.stretch is not None:
            require_surface("stretch", self.stretch)
        elif self.psi != 1:
            raise ValueError("psi is the exponent of a stretch, so give stretch= too")
        if not self._surfaces():
            raise ValueError(
                "Nonstationary needs a covariate's name or a function as stretch, angle or ratio"
            )
        if self._turns and self.correlation.anisotropy is not None:
            raise ValueError(
                "give Nonstationary an angle and a ratio, or its correlation an anisotropy, not both"
            )
        super().__post_init__()

    @property
    def _turns(self) -> bool:
        return self.angle is not None or self.ratio is not None

    def _surfaces(self) -> list[SurfaceLike]:
        return list(filter(is_surface, (self.stretch, self.angle, self.ratio)))

    def domains(self) -> dict[str, Domain]:
        domains: dict[str, Domain] = {}
        if self.stretch is not None:
            domains["psi"] = Real(default=lambda _: Normal(0, 1))
        if self._turns and not is_surface(self.angle):
            domains["angle"] = Real(default=lambda _: Uniform(-math.pi / 2, math.pi / 2))
        if self._turns and not is_surface(self.ratio):
            domains["ratio"] = Real(0, default=lambda _: Uniform(0, 1))
        return domains | theta_domain(self, self._surfaces())

    def supported_on(self) -> Support:
        return SPACE | support_of(self._surfaces())

    def _scales_for(self, step: Step, scales: Scales) -> Scales:
        """The correlation's own range is that where the stretch is 1, which may be far from typical."""
        if self.stretch is None or is_estimated(self.psi) or scales.where.sites is None:
            return scales
        stretch = one_each(at_typical_theta(self, scales), "stretch", self.stretch, scales.where, True)
        return Scales(
            scales.variance, Locations(scales.where.sites / np.exp(self.psi * np.log(stretch).mean()))
        )

    def shapes(self, where: Locations) -> Array:
        """Σ at each location, (n, d, d)."""

        def values(name: str) -> Any:
            surface = getattr(self, name)
            return one_each(self, name, surface, where, name != "angle") if is_surface(surface) else surface

        d = coordinates(where, None)[0].shape[1]
        axes = np.tile(np.eye(d), (len(where), 1, 1))
        if self._turns:
            if d != 2:
                raise ValueError(
                    f"Nonstationary's angle and ratio are for a plane, but the sites have {d} coordinate(s); "
                    "project longitude and latitude first"
                )
            angle, ratio = values("angle"), values("ratio")
            axes[:, 0, 0], axes[:, 0, 1] = np.cos(angle), -np.sin(angle) * ratio
            axes[:, 1, 0], axes[:, 1, 1] = np.sin(angle), np.cos(angle) * ratio
        elif (anisotropy := self.correlation.anisotropy) is not None:
            axes = axes @ anisotropy._axes(d)
        if self.stretch is not None:
            axes *= values("stretch")[:, None, None] ** self.psi
        return axes @ axes.mT

    def kernel_matrix(self, where: Locations, other: Locations | None = None) -> Array:
        (sites, others), first = coordinates(where, other), self.shapes(where) / 2
        second = first if other is None else self.shapes(other) / 2
        determinant, squares = overlaps(
            first, second, offsets_between(sites, sites if others is None else others)
        )
        sizes = np.outer(*(np.linalg.det(2 * each) ** 0.25 for each in (first, second)))
        return np.ascontiguousarray(
            sizes / np.sqrt(determinant) * self.correlation.correlation(np.sqrt(squares))
        )
