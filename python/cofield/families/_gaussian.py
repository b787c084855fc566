"""The Gaussian likelihood."""

from typing import Any

import numpy as np

from cofield._typing import Array
from cofield.families._base import Family


class Gaussian(Family):
    """y ~ N(η, noise)."""

    name, size, support = "gaussian", "noise", "finite"

    def is_valid(self, y: Array, size: Array) -> Any:
        return np.isfinite(y)

    def rough_predictor(self, y: Array, size: Array) -> Array:
        return y

    def inverse_link(self, eta: Array) -> Array:
        return eta

    def moments(self, eta: Array, size: Any) -> tuple[Array, Array]:
        return eta, np.broadcast_to(size, eta.shape)

    def sample(self, eta: Array, size: Any, rng: np.random.Generator) -> Array:
        return eta + np.sqrt(size) * rng.standard_normal(eta.shape)

    def logpdf(self, y: Array, eta: Array, size: Any) -> Array:
        return -(np.log(2 * np.pi * size) + (y - eta) ** 2 / size) / 2
