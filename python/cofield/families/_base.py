"""What a likelihood states."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, cast

import numpy as np

from cofield._typing import Array, Mask, Numbers
from cofield.families._stand_ins import best_predictors, simulated_moments
from cofield.fields.parameters._domains import Real, is_estimated
from cofield.fields.parameters._part import Part, copied

# The most values of a discrete family that are added up for want of a `cdf`.
_LONGEST_SUM = 1000


class Family(Part, ABC):
    """p(y | η): a response's distribution, given its linear predictor and any parameters of its own.

    A subclass states `logpdf` and `sample`. It lists its parameters as annotations and returns them from
    `domains`, as a field does. In its methods each is a number, or an array that broadcasts with η.
    """

    #: The least and greatest values, and whether those between are whole.
    support: ClassVar[tuple[float, float]] = (-math.inf, math.inf)
    discrete: ClassVar[bool] = False
    #: Whether the mean is proportional to exp η, so that an offset is the log of an exposure.
    log_link: ClassVar[bool] = False
    #: Whether it takes a model's `trials=`, which its methods then find in `self.trials`.
    has_trials: ClassVar[bool] = False
    # An annotation would make this an argument.
    trials = cast(Any, 1.0)

    def __post_init__(self) -> None:
        for key, domain in self.domains().items():
            if not hasattr(self, key):
                raise TypeError(f"{type(self).__name__} must list its parameter, as in `{key}: float = None`")
            if not isinstance(domain, Real) or domain.length is not None:
                raise TypeError(f"a family's parameter must be one number, such as Real(0), but {key} is not")
        super().__post_init__()
        if self._shared:
            raise ValueError(f"a family's parameters cannot be Shared, as {self._shared[0][0]} is")

    @property
    def label(self) -> str:
        """Its `name`, or else its class in lower case."""
        return self.name or re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(self).__name__).lower()

    @abstractmethod
    def logpdf(self, y: Array, eta: Array) -> Array:
        """log p(y | η), with all its constants."""

    @abstractmethod
    def sample(self, eta: Array, rng: np.random.Generator) -> Array:
        """One draw for each η."""

    def moments(self, eta: Array) -> tuple[Array, Array]:
        """The response's mean and variance. By default they are simulated."""
        parameters = [getattr(self, key) for key in self.domains()]
        mean, variance = simulated_moments(self.sample, eta, parameters)
        if self.log_link:
            # At a small mean nearly every count is zero, so the constant of proportion is found at a larger.
            mean = np.exp(eta - 2) * simulated_moments(self.sample, np.full(eta.shape, 2.0), parameters)[0]
        return mean.clip(*self.support), variance

    def inverse_link(self, eta: Array) -> Array:
        """What `kind="risk"` predicts. By default the mean, of one trial if there are trials."""
        return with_numbers(self, {"trials": 1.0}).moments(eta)[0]

    def cdf(self, y: Array, eta: Array) -> Array:
        """P(Y ≤ y | η), which censored responses need."""
        raise NotImplementedError(f"{type(self).__name__} needs a method cdf(y, eta) for this")

    def log_probability(self, low: Array, high: Array, eta: Array) -> Array:
        """log P(low ≤ Y ≤ high | η), for low < high."""
        low, high = np.maximum(low, self.support[0]), np.minimum(high, self._greatest)
        low, high = (np.ceil(low), np.floor(high)) if self.discrete else (low, high)
        if self.discrete and type(self).cdf is Family.cdf and np.max(high - low) < _LONGEST_SUM:
            counts = (low + k for k in range(int(np.max(high - low)) + 1))
            terms = [np.where(y <= high, self.logpdf(np.minimum(y, high), eta), -np.inf) for y in counts]
            return np.logaddexp.reduce(terms)
        below = np.where(low > self.support[0], self.cdf(np.nan_to_num(low) - self.discrete, eta), 0)
        return np.log(np.where(high < self._greatest, self.cdf(np.nan_to_num(high), eta), 1) - below)

    @property
    def _greatest(self) -> Numbers:
        return self.trials if self.has_trials else self.support[1]

    def is_valid(self, y: Array) -> Mask:
        """Whether each response is possible."""
        within = np.isfinite(y) & (y >= self.support[0]) & (y <= self._greatest)
        return within & (y == np.round(y)) if self.discrete else within

    def rough_predictor(self, y: Array) -> Array:
        """A finite guess at η from each response, to which default priors are scaled. By default a search."""
        return best_predictors(self.logpdf, y)


def with_numbers(family: Family, values: Mapping[str, Numbers]) -> Family:
    """An unchecked copy with these parameters or trials, which may be arrays."""
    return copied(family, values)


def varying_numbers(family: Family) -> list[str]:
    """The attributes that `with_numbers` may have made arrays."""
    return [key for key in (*family.domains(), "trials", "noise") if key in vars(family)]


def limits_of(family: Family) -> tuple[float, Numbers]:
    """The least value, and the greatest given the trials."""
    return family.support[0], family._greatest


def log_likelihoods(family: Family, y: Array, low: Array, high: Array, eta: Array) -> Array:
    """The log-density of y or, where `low` is not NaN, the log-probability of the interval."""
    if (exact := np.isnan(low)).all():
        return family.logpdf(y, eta)
    with np.errstate(all="ignore"):
        intervals = family.log_probability(np.where(exact, y, low), np.where(exact, y, high), eta)
    return np.where(exact, family.logpdf(y, eta), intervals)


def typical(family: Family) -> Family:
    """The family with some valid value for each parameter that has none yet."""
    values = {}
    for key, domain in family.domains().items():
        if is_estimated(getattr(family, key)):
            lower, upper = domain.lower, domain.upper  # type: ignore[attr-defined]
            values[key] = (
                (lower + upper) / 2 if np.isfinite(upper - lower) else float(np.clip(0, lower + 1, upper - 1))
            )
    return with_numbers(family, values)
