"""The built-in correlation functions, whose matrices are built in Rust."""

import math

import numpy as np
from scipy import special

from cofield._typing import Array, Parameter
from cofield.fields._domains import Domain, Real
from cofield.fields.point._correlation import Correlation, length_prior
from cofield.priors import Uniform


def _decay(lengths: float) -> Real:
    """A decay κ for which the effective range is about `lengths` / κ."""
    return Real(0, default=lambda scales: length_prior(scales, lengths, -1))


class _Native(Correlation):
    def _form(self) -> tuple[str, float, float]:
        """The family's name in the core, its shape parameter, and the factor that multiplies distances."""
        raise NotImplementedError

    def _length(self) -> float:
        return 1 / self._form()[2]

    def correlation(self, distance: Array) -> Array:
        family, shape, scale = self._form()
        x = scale * distance
        if family == "spherical":
            return np.where(x < 1, 1 - 1.5 * x + 0.5 * x**3, 0)
        if family == "powered" or shape == 0.5:
            return np.exp(-(x ** (shape if family == "powered" else 1)))
        safe = np.where(x > 0, x, 1)
        return np.where(
            x > 0, safe**shape * special.kv(shape, safe) * 2 ** (1 - shape) / math.gamma(shape), 1
        )


class Matern(_Native):
    """ρ(d) = (κd)^ν K_ν(κd) / (2^(ν−1) Γ(ν)), where `decay` is κ and `nu` is the smoothness ν."""

    decay: Parameter = None
    nu: Parameter = None

    def domains(self) -> dict[str, Domain]:
        typical = self.nu if isinstance(self.nu, float) and self.nu > 0.25 else 1.0
        return {
            "decay": _decay(4 * math.sqrt(typical)),
            "nu": Real(0, default=lambda _: Uniform(0.25, 2.5)),
        }

    def _form(self) -> tuple[str, float, float]:
        return "matern", self.nu, self.decay


class Exponential(_Native):
    """ρ(d) = exp(−decay d), the Matérn correlation with ν = 1/2."""

    decay: Parameter = None

    def domains(self) -> dict[str, Domain]:
        return {"decay": _decay(3)}

    def _form(self) -> tuple[str, float, float]:
        return "matern", 0.5, self.decay


class PoweredExponential(_Native):
    """ρ(d) = exp(−(decay d)^power), with 0 < power ≤ 2."""

    decay: Parameter = None
    power: Parameter = None

    def domains(self) -> dict[str, Domain]:
        return {"decay": _decay(3), "power": Real(0, 2, "upper", default=lambda _: Uniform(0.25, 2))}

    def _form(self) -> tuple[str, float, float]:
        return "powered", self.power, self.decay


class Gaussian(_Native):
    """ρ(d) = exp(−(decay d)²). It is so smooth that close sites need a nugget or noise."""

    decay: Parameter = None

    def domains(self) -> dict[str, Domain]:
        return {"decay": _decay(math.sqrt(3))}

    def _form(self) -> tuple[str, float, float]:
        return "powered", 2.0, self.decay


class Spherical(_Native):
    """ρ(d) = 1 − 3x/2 + x³/2 with x = d / range, and 0 beyond the range."""

    range: Parameter = None

    def domains(self) -> dict[str, Domain]:
        return {"range": Real(0, default=lambda scales: length_prior(scales, 0.8))}

    def _form(self) -> tuple[str, float, float]:
        return "spherical", 0.0, 1 / self.range
