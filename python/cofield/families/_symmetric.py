"""Likelihoods for any real response, centred on η."""

from typing import Any, cast

import numpy as np

from cofield._typing import Array, Numbers, Parameter
from cofield.families._native import NativeFamily
from cofield.fields.parameters._domains import Domain, Real, variance_prior
from cofield.priors import Power, Uniform


class _Symmetric(NativeFamily):
    described = "finite"

    def rough_predictor(self, y: Array) -> Array:
        return y

    def inverse_link(self, eta: Array) -> Array:
        return eta


class Gaussian(_Symmetric):
    """y ~ N(η, noise). The noise belongs to the model, since it may be correlated between outcomes."""

    noise = cast(Any, 1.0)

    def numbers(self) -> list[Numbers]:
        return [self.noise]

    def moments(self, eta: Array) -> tuple[Array, Array]:
        return eta, np.broadcast_to(self.noise, eta.shape)

    def sample(self, eta: Array, rng: np.random.Generator) -> Array:
        return eta + np.sqrt(self.noise) * rng.standard_normal(eta.shape)


class StudentT(_Symmetric):
    """(y − η) / scale has Student's distribution with `df` degrees of freedom."""

    scale: Parameter = None
    df: Parameter = None
    log_concave = False

    def domains(self) -> dict[str, Domain]:
        # By default 1 / df is uniform up to ½, beyond which there would be no variance.
        return {
            "scale": Real(0, default=lambda scales: variance_prior(scales.variance[0] / 2, 1)),
            "df": Real(0, default=lambda scales: Power(Uniform(0, 0.5), -1)),
        }

    def moments(self, eta: Array) -> tuple[Array, Array]:
        with np.errstate(divide="ignore"):
            return eta, np.broadcast_to(self.scale**2 * self.df / np.maximum(self.df - 2, 0), eta.shape)

    def sample(self, eta: Array, rng: np.random.Generator) -> Array:
        return eta + self.scale * rng.standard_t(self.df, eta.shape)
