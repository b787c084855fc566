"""Likelihoods for counts, with the log link."""

from typing import Any

import numpy as np
from scipy.special import betaln, gammaln

from cofield._typing import Array
from cofield.families._base import Family


def _draw_counts(mean: Array, rng: np.random.Generator) -> Array:
    # NumPy refuses means beyond 64-bit integers, where the count equals its mean to rounding.
    return np.where(mean < 1e18, rng.poisson(np.minimum(mean, 1e18)), mean)


class Poisson(Family):
    """y ~ Poisson(exp η)."""

    name, code, support, log_link = "poisson", 0, "whole numbers from 0", True

    def is_valid(self, y: Array, size: Array) -> Any:
        return np.isfinite(y) & (y >= 0) & (y == np.round(y))

    def rough_predictor(self, y: Array, size: Array) -> Array:
        return np.log(y + 0.5)

    def inverse_link(self, eta: Array) -> Array:
        return np.exp(eta)

    def moments(self, eta: Array, size: Any) -> tuple[Array, Array]:
        mean = np.exp(eta)
        return mean, mean

    def sample(self, eta: Array, size: Any, rng: np.random.Generator) -> Array:
        return _draw_counts(np.exp(eta), rng)

    def normaliser(self, y: Array, size: Any) -> Array:
        return -gammaln(y + 1)


class NegativeBinomial(Poisson):
    """y has mean μ = exp η and variance μ + μ² / dispersion."""

    name, size, code = "negative_binomial", "dispersion", 2

    def moments(self, eta: Array, size: Any) -> tuple[Array, Array]:
        mean = np.exp(eta)
        return mean, mean + mean**2 / size

    def sample(self, eta: Array, size: Any, rng: np.random.Generator) -> Array:
        return _draw_counts(np.exp(eta) * rng.gamma(size, 1 / size, eta.shape), rng)

    def normaliser(self, y: Array, size: Any) -> Array:
        # log Γ(y + r) − log Γ(r) − log y!, in a form that holds for a huge r.
        return -betaln(y + 1, size) - np.log(y + size)
