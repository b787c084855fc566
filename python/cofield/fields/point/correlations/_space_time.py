"""Correlations in space and time that are not products."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofield._typing import Array, Numbers, Parameter
from cofield.fields.core._contract import SPACE, TIME, Support, WideKernel
from cofield.fields.parameters._domains import Domain, Real
from cofield.fields.point.correlations._anisotropy import Anisotropy
from cofield.fields.point.correlations._base import Correlation, coordinates, distances, length_prior
from cofield.fields.point.correlations._built_in import Exponential
from cofield.fields.point.correlations._nonstationary import require_every_dimension
from cofield.fields.time._temporal import time_scales
from cofield.priors import LogNormal, Uniform
from cofield.space._locations import Axis, Locations

_AXES: tuple[Axis, Axis] = "space", "time"


class _SpaceTime(WideKernel):
    """A function of the distance h and of ψ = 1 + (time_decay |u|)^power, for the lag u in time."""

    def _combine(self, distance: Array, psi: Array, d: int) -> Array:
        """ρ for sites of d coordinates. The two arrays broadcast."""
        raise NotImplementedError

    def _anisotropy(self) -> Anisotropy | None:
        return None

    def domains(self) -> dict[str, Domain]:
        return {
            "time_decay": Real(0, default=lambda scales: length_prior(time_scales(scales), 3, -1)),
            "power": Real(0, 2, "upper", default=lambda _: Uniform(0.25, 2)),
        }

    def supported_on(self) -> Support:
        return SPACE | TIME

    def _psi(self, lags: Array) -> Array:
        arguments: Any = self
        return 1 + (arguments.time_decay * np.abs(lags)) ** arguments.power

    def __call__(self, distance: ArrayLike, lag: ArrayLike, dim: int = 2) -> Numbers:
        """ρ at distances in space and lags in time, for sites of `dim` coordinates."""
        self._require_fixed()
        distance, lag = np.broadcast_arrays(np.asarray(distance, dtype=float), np.asarray(lag, dtype=float))
        if not (distance >= 0).all() or np.isnan(lag).any():
            raise ValueError("a distance must be 0 or more, and a lag a number")
        return self._combine(distance.ravel(), self._psi(lag.ravel()), dim).reshape(lag.shape)[()]

    def kernel_matrix(self, where: Locations, other: Locations | None = None) -> Array:
        (places, i), (times, k), (others, j), (later, l) = (
            each.along(axis) for each in (where, where if other is None else other) for axis in _AXES
        )
        first, second = coordinates(places, others, self._anisotropy())
        apart, lags = distances(first, second), np.abs(times.time[:, None] - later.time)
        distinct, index = np.unique(lags, return_inverse=True)
        if len(distinct) * apart.size >= len(i) * len(j):
            return self._combine(apart[np.ix_(i, j)], self._psi(lags)[np.ix_(k, l)], first.shape[1])
        # With stations that report at regular times, few pairs of a distance and a lag are distinct.
        table = self._combine(apart, self._psi(distinct)[:, None, None], first.shape[1])
        return table[index.reshape(lags.shape)[np.ix_(k, l)], i[:, None], j]


class Gneiting(_SpaceTime):
    """ρ(h, u) = ψ^−(δ + βd/2) ρ₀(|h| / ψ^(β/2)), with ψ = 1 + (time_decay |u|)^power (Gneiting 2002).

    Here h and u are the lags in space and time, and d is the number of coordinates. With β = 0 it is
    separable. The larger β is, the more the range in space grows with the lag in time.

    Args:
        correlation: ρ₀, the correlation at one time: a Matérn, exponential, powered exponential or Gaussian,
            or your own if it is valid in every dimension. Left out, it is `Exponential()`.
        time_decay: The rate at which ψ grows, in the units of time.
        power: The smoothness in time, from above 0 to 2.
        interaction: β, from 0 to 1.
        delta: δ ≥ 0, the decay in time that is no part of the interaction.
    """

    correlation: Correlation = dataclasses.field(default_factory=Exponential)
    time_decay: Parameter = None
    power: Parameter = None
    interaction: Parameter = None
    delta: Parameter = None

    def domains(self) -> dict[str, Domain]:
        delta = Real(0, closed="lower", default=lambda _: LogNormal(-0.5, 0.75))
        return super().domains() | {"interaction": Real(0, 1, "both"), "delta": delta}

    def _check(self) -> None:
        require_every_dimension("Gneiting", self.correlation)

    def _anisotropy(self) -> Anisotropy | None:
        return self.correlation.anisotropy

    def _combine(self, distance: Array, psi: Array, d: int) -> Array:
        logs = np.log(psi)
        spatial = self.correlation.correlation(distance * np.exp(-self.interaction / 2 * logs))
        return np.exp(-(self.delta + self.interaction * d / 2) * logs) * spatial


class CressieHuang(_SpaceTime):
    """ρ(h, u) = ψ / (ψ² + (decay |h|)²)^((d + 1) / 2), with ψ = 1 + (time_decay |u|)^power.

    Here h and u are the lags in space and time, and d is the number of coordinates. Its transform in space is
    exp(−|ω| ψ / decay), which for each frequency ω is a covariance in time (Cressie and Huang 1999).

    Args:
        decay, time_decay: Those in space and in time.
        power: The smoothness in time, from above 0 to 2.
        family: "gaussian" gives ρ = ψ^(−d/2) exp(−(decay |h|)² / ψ) instead.
    """

    decay: Parameter = None
    time_decay: Parameter = None
    power: Parameter = None
    family: str = dataclasses.field(default="cauchy", kw_only=True)

    def domains(self) -> dict[str, Domain]:
        return {"decay": Real(0, default=lambda scales: length_prior(scales, 2, -1))} | super().domains()

    def _check(self) -> None:
        if self.family not in ("cauchy", "gaussian"):
            raise ValueError(f'family must be "cauchy" or "gaussian", not {self.family!r}')

    def _combine(self, distance: Array, psi: Array, d: int) -> Array:
        squares = (self.decay * distance) ** 2
        if self.family == "gaussian":
            return psi ** (-d / 2) * np.exp(-squares / psi)
        return psi / (psi**2 + squares) ** ((d + 1) / 2)
