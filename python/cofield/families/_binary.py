"""Likelihoods for successes and failures."""

from typing import Any, ClassVar

import numpy as np
from scipy.special import expit, gammaln, logit, ndtr, ndtri

from cofield._typing import Array
from cofield.families._base import Family


class Binomial(Family):
    """y ~ Binomial(trials, 1 / (1 + exp −η))."""

    name, support = "binomial", "whole numbers from 0 to the number of trials (1 unless trials= is given)"
    size: ClassVar[str | None] = "trials"
    code: ClassVar[int | None] = 1

    def is_valid(self, y: Array, size: Array) -> Any:
        return (y >= 0) & (y <= size) & (y == np.round(y))

    def rough_predictor(self, y: Array, size: Array) -> Array:
        return logit((y + 0.5) / (size + 1))

    def inverse_link(self, eta: Array) -> Array:
        return expit(eta)

    def moments(self, eta: Array, size: Any) -> tuple[Array, Array]:
        probability = self.inverse_link(eta)
        return size * probability, size * probability * (1 - probability)

    def sample(self, eta: Array, size: Any, rng: np.random.Generator) -> Array:
        return np.asarray(rng.binomial(np.asarray(size, dtype=np.int64), self.inverse_link(eta)), dtype=float)

    def normaliser(self, y: Array, size: Any) -> Array:
        return gammaln(size + 1) - gammaln(y + 1) - gammaln(size - y + 1)


class Probit(Binomial):
    """y ~ Binomial(trials, Φ(η))."""

    name = "probit"
    code: ClassVar[int | None] = 3

    def rough_predictor(self, y: Array, size: Array) -> Array:
        return ndtri((y + 0.5) / (size + 1))

    def inverse_link(self, eta: Array) -> Array:
        return ndtr(eta)


class Threshold(Probit):
    """y = 1 if η > 0 and 0 otherwise, with no noise added: the field's own variance sets the scale."""

    name, size, code, support = "threshold", None, None, "0 or 1"

    def inverse_link(self, eta: Array) -> Array:
        return (eta > 0).astype(float)

    def logpdf(self, y: Array, eta: Array, size: Any) -> Array:
        return np.where(self.inverse_link(eta) == y, 0.0, -np.inf)
