"""The delay model."""

import dataclasses
from typing import Self

import numpy as np

from cofield._slips import warn
from cofield._typing import Array, Parameter
from cofield.fields.core._kernels import Kernel
from cofield.fields.parameters._array import RealArray
from cofield.fields.parameters._domains import Domain, Real, is_estimated, variance_prior
from cofield.fields.parameters._part import Part, copied
from cofield.fields.parameters._scales import Scales
from cofield.fields.point._base import PointField, between_components, require_spatial_kernel
from cofield.fields.point.correlations._base import Correlation
from cofield.priors import Normal, ScalarPrior
from cofield.space._locations import Locations

# The ratio of standard deviations beyond which one variance cannot serve all the components.
_UNLIKE = 3


def _default_shifts(scales: Scales) -> list[Normal] | list[list[Normal]]:
    if scales.p < 2 or scales.where.sites is None:
        raise ValueError("Delay needs the coordinates of sites and at least two components")
    rows = [[Normal(0, scales.extent / 8)] * scales.where.sites.shape[1]] * (scales.p - 1)
    return rows[0] if scales.p == 2 else rows


def _implied(shape: tuple[int, ...]) -> int | None:
    return None if len(shape) > 2 or shape[-1] > 3 else 2 if len(shape) == 1 else shape[0] + 1


def _default_amplitudes(scales: Scales) -> ScalarPrior:
    sd = 2 * np.sqrt(scales.variance[1:] / scales.variance[0])
    return Normal(0, sd if len(sd) > 1 else float(sd[0]))


class Delay(PointField):
    """w_l(s) = a_l σ_l u(s + λ_l), so C_lm(s, s') = a_l a_m σ_l σ_m ρ(s + λ_l, s' + λ_m); a₁ = 1 and λ₁ = 0.

    Each later component repeats the first from a distance, as a pollutant does downwind. With noise or a
    `Nugget`, w₂(s) = a w₁(s + λ) + ε(s).

    Args:
        correlation: That of the process u.
        shift: The vector λ₂, or for more components a row for each of λ₂ … λ_p.
        variance: σ², shared by the components unless it is a list.
        amplitude: The coefficient a₂, of either sign, or a list of a₂ … a_p. It is 1 unless given; None or a
            prior has it estimated, which outcomes in different units need.
    """

    correlation: Kernel
    shift: Parameter = None
    variance: Parameter = None
    amplitude: Parameter = dataclasses.field(default=1.0, kw_only=True)
    #: Whether the amplitude is among the parameters.
    _has_amplitude = False

    def __post_init__(self) -> None:
        self._has_amplitude = not (isinstance(self.amplitude, int | float) and self.amplitude == 1)
        super().__post_init__()

    def domains(self) -> dict[str, Domain]:
        def typical(scales: Scales) -> Array:
            if isinstance(self.variance, list | tuple):
                return scales.variance
            return scales.variance[0] if self._has_amplitude else scales.variance.mean()

        domains: dict[str, Domain] = {
            "shift": RealArray(
                _implied, "a shift, or a row of shifts for each component after the first", _default_shifts
            ),
            "variance": Real(
                0,
                length="shared",
                default=lambda scales: variance_prior(typical(scales)),
                measures="variance",
            ),
        }
        if not self._has_amplitude:
            return domains
        listed = isinstance(self.amplitude, list | tuple) or np.ndim(self.amplitude)
        length = len(self.amplitude) if listed else None
        return domains | {"amplitude": Real(length=length, default=_default_amplitudes)}

    def _sizes(self) -> dict[str, int | None]:
        listed = isinstance(self.amplitude, list | np.ndarray)
        return super()._sizes() | {"amplitude": len(self.amplitude) + 1 if listed else None}

    def _check(self) -> None:
        require_spatial_kernel(self, self.correlation)
        if is_estimated(self.amplitude) and isinstance(self.variance, list):
            raise ValueError(
                "Delay's amplitude and a later component's variance cannot be told apart: give one "
                "variance, which is the first component's, or fix the amplitude's sign as 1 or -1"
            )

    def _bind(self, scales: Scales) -> Self:
        field, listed = self, isinstance(self.amplitude, list | np.ndarray)
        if is_estimated(self.amplitude) and not listed and scales.p > 2:
            field = copied(self, {"amplitude": [self.amplitude] * (scales.p - 1)})
        bound, sd = Part._bind(field, scales), np.sqrt(scales.variance)
        alike = not is_estimated(self.amplitude) and (np.abs(self.amplitude) == 1).all()
        if alike and not isinstance(self.variance, list | np.ndarray) and sd.max() > _UNLIKE * sd.min():
            warn(
                f"Delay gives its components one variance, but the data's standard deviations run from about "
                f"{sd.min():.3g} to {sd.max():.3g}, so the larger would be called noise; give "
                "amplitude=None to estimate a in Y2(s) = a Y1(s + shift), with either sign"
            )
        return bound

    def _loadings(self) -> Array:
        """Each a_l σ_l."""
        return np.sqrt(self.variance) * np.append(1, np.broadcast_to(self.amplitude, (self.p or 2) - 1))

    def _shifted(self, where: Locations) -> list[Locations]:
        shifts, d = np.atleast_2d(self.shift), where.sites.shape[1]
        if shifts.shape[1] != d:
            raise ValueError(f"Delay's shift has {shifts.shape[1]} coordinate(s) but the sites have {d}")
        return [where, *(Locations(where.sites + shift) for shift in shifts)]

    def _blocks(self, where: Locations, other: Locations | None) -> list[list[Array]]:
        first, sd = self._shifted(where), self._loadings()
        second = first if other is None else self._shifted(other)
        # A shift leaves a component's own correlations alone, unless it moves sites across a mesh.
        own = (
            self.correlation.kernel_matrix(where, other)
            if isinstance(self.correlation, Correlation)
            else None
        )

        def block(a: int, b: int) -> Array:
            same = a == b and own is not None
            return sd[a] * sd[b] * (own if same else self.correlation.kernel_matrix(first[a], second[b]))

        return between_components(len(sd), other is None, block)

    def _marginals(self, d: int) -> list[tuple[Array, Kernel]]:
        return [(self._loadings() ** 2, self.correlation)]
