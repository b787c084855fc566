"""Families whose densities are in the Rust core."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np

import cofield._core as _core
from cofield._typing import Array, Numbers
from cofield.families._base import Family
from cofield.priors import HalfNormal, Power, ScalarPrior


class NativeFamily(Family):
    #: The valid responses, in words.
    described: ClassVar[str]
    #: Whether its log-likelihood is concave in η.
    log_concave: ClassVar[bool] = True

    def numbers(self) -> list[Numbers]:
        """The parameters, in the core's order."""
        return [getattr(self, key) for key in self.domains()]

    def log_probability(self, low: Array, high: Array, eta: Array) -> Array:
        table = np.stack(np.broadcast_arrays(low, high, eta, self.trials, *[*self.numbers(), 0, 0][:2]), -1)
        rows = np.ascontiguousarray(table.reshape(-1, 6), dtype=float)
        return _core.log_probabilities(self.label, rows).reshape(table.shape[:-1])

    def logpdf(self, y: Array, eta: Array) -> Array:
        return self.log_probability(y, y, eta)

    def cdf(self, y: Array, eta: Array) -> Array:
        return np.exp(self.log_probability(np.array(-np.inf), y, eta))

    @abstractmethod
    def rough_predictor(self, y: Array) -> Array: ...

    def prior_scale(self, y: Array, residual: float) -> float:
        """The variance to which its own default priors are scaled; `residual` is that of a rough η."""
        return residual


def little_overdispersion(scales: object) -> ScalarPrior:
    """Half-normal on the reciprocal root, which is zero in the limit of no extra variation."""
    return Power(HalfNormal(1), -2)
