"""The built-in correlation functions, whose matrices are built in Rust."""

import math

import numpy as np
from scipy.special import xlogy

import cofield._core as _core
from cofield._partials import Partials
from cofield._typing import Array, Parameter
from cofield.fields.parameters._domains import Domain, Real
from cofield.fields.parameters._measures import MaternDecay
from cofield.fields.point.correlations._base import Correlation, coordinates, distances, length_prior
from cofield.priors import Uniform
from cofield.space._locations import Locations

#: A family's name in the core, its shape parameter, and the factor that multiplies distances.
Form = tuple[str, float, float]
# The distances between no more sites than this are kept, since gradients need them at every step.
_MOST_KEPT = 500


def native_matrix(form: Form, first: Array, second: Array | None) -> Array:
    """The correlations between two sets of points, or within the first."""
    columns = None if second is None else np.ascontiguousarray(second)
    out = np.empty((len(first), len(first if second is None else second)))
    _core.correlation_matrix(out, form, np.ascontiguousarray(first), columns)
    return out


def _decay(lengths: float, measures: MaternDecay | None = None) -> Real:
    """A decay κ for which the effective range is about `lengths` / κ."""
    return Real(0, default=lambda scales: length_prior(scales, lengths, -1), measures=measures)


class _Native(Correlation):
    def _form(self) -> Form:
        raise NotImplementedError

    def _may_be_indefinite(self) -> bool:
        return type(self).correlation is not _Native.correlation

    def _length(self) -> float:
        return 1 / self._form()[2]

    def correlation(self, distance: Array) -> Array:
        values = np.array(distance, dtype=float, order="C")
        _core.correlate(values.reshape(-1), self._form())
        return values

    def kernel_matrix(self, where: Locations, other: Locations | None = None) -> Array:
        if self._may_be_indefinite():
            return super().kernel_matrix(where, other)
        return native_matrix(self._form(), *coordinates(where, other, self.anisotropy))

    def _distances_among(self, where: Locations) -> Array:
        if self.anisotropy is None and len(where) <= _MOST_KEPT:
            return where.memo.get("distances", lambda: self._distances(where, None))
        return self._distances(where, None)

    def _stretching(self, matrix: Array, where: Locations, points: Array) -> Array:
        """d ρ'(d): the derivative of the matrix in the logarithm of all the distances."""
        kind, shape, scale = self._form()
        if kind == "matern" and shape != 0.5:
            return 2 * shape * (matrix - native_matrix((kind, shape + 1, scale), points, None))
        if kind == "matern":
            return -scale * self._distances_among(where) * matrix
        if kind == "powered":
            # log ρ is a power of the distance. The floor serves where ρ has underflowed.
            return shape * matrix * np.log(np.maximum(matrix, 1e-300))
        x = np.minimum(scale * self._distances_among(where), 1)
        return 1.5 * x * (x * x - 1)

    def pull_back_kernel(self, partials: Partials, where: Locations, matrix: Array, adjoint: Array) -> None:
        if self._may_be_indefinite():
            return super().pull_back_kernel(partials, where, matrix, adjoint)
        points, (kind, shape, scale) = coordinates(where, None, self.anisotropy)[0], self._form()
        if partials.wants(self, "nu"):
            # The derivative of a Bessel function in its order has no closed form.
            above, below = (
                native_matrix((kind, shape * each, scale), points, None) for each in (1 + 1e-4, 1 - 1e-4)
            )
            partials.add(self, "nu", float(np.vdot(adjoint, above - below)) / (2e-4 * shape))
        if not (self.anisotropy or any(partials.wants(self, name) for name in ("decay", "range", "power"))):
            return None
        total = float((weights := adjoint * self._stretching(matrix, where, points)).sum())
        partials.add(self, "decay", total / scale)
        partials.add(self, "range", -total * scale)
        if partials.wants(self, "power"):
            partials.add(self, "power", float(xlogy(weights, scale * distances(points)).sum()) / shape)
        if self.anisotropy is not None:
            self.anisotropy._pull_back(partials, coordinates(where, None)[0], weights, distances(points))
        return None


class Matern(_Native):
    """ρ(d) = (κd)^ν K_ν(κd) / (2^(ν−1) Γ(ν)), where `decay` is κ and `nu` is the smoothness ν."""

    decay: Parameter = None
    nu: Parameter = None

    def domains(self) -> dict[str, Domain]:
        typical = self.nu if isinstance(self.nu, float) and self.nu > 0.25 else 1.0
        return {
            "decay": _decay(4 * math.sqrt(typical), MaternDecay(self.nu)),
            "nu": Real(0, default=lambda _: Uniform(0.25, 2.5)),
        }

    def _form(self) -> Form:
        return "matern", self.nu, self.decay


class Exponential(_Native):
    """ρ(d) = exp(−decay d), the Matérn correlation with ν = 1/2."""

    decay: Parameter = None

    def domains(self) -> dict[str, Domain]:
        return {"decay": _decay(3, MaternDecay(0.5))}

    def _form(self) -> Form:
        return "matern", 0.5, self.decay


class PoweredExponential(_Native):
    """ρ(d) = exp(−(decay d)^power), with 0 < power ≤ 2."""

    decay: Parameter = None
    power: Parameter = None

    def domains(self) -> dict[str, Domain]:
        return {"decay": _decay(3), "power": Real(0, 2, "upper", default=lambda _: Uniform(0.25, 2))}

    def _form(self) -> Form:
        return "powered", self.power, self.decay


class Gaussian(_Native):
    """ρ(d) = exp(−(decay d)²). It is so smooth that close sites need a nugget or noise."""

    decay: Parameter = None

    def domains(self) -> dict[str, Domain]:
        return {"decay": _decay(math.sqrt(3))}

    def _form(self) -> Form:
        return "powered", 2.0, self.decay


class Spherical(_Native):
    """ρ(d) = 1 − 3x/2 + x³/2 with x = d / range, and 0 beyond the range."""

    range: Parameter = None

    def domains(self) -> dict[str, Domain]:
        return {"range": Real(0, default=lambda scales: length_prior(scales, 0.8))}

    def _form(self) -> Form:
        return "spherical", 0.0, 1 / self.range
