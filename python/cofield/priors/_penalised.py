"""Penalised-complexity priors, each stated by a tail probability.

Such a prior is exponential in the distance √(2 KLD) from a simpler base model. It stays as the user stated
it, and a parameter's domain turns it into a density for the parameter as that is held.
"""

import math
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofield._typing import Numbers
from cofield.priors._base import ScalarPrior, StatedPrior
from cofield.priors._coordinates import Coordinates
from cofield.priors._distances import Distance, FromConstancy, FromIndependence, Penalty, rate_for
from cofield.priors._scalar import Power, _Positive


@dataclass(frozen=True, eq=False, repr=False)
class _Exponential(_Positive):
    rate: Any
    _odds_power = 1.0

    def _inside(self, x: float) -> float:
        return math.log(self.rate) - self.rate * x

    def quantile(self, probability: Numbers) -> Numbers:
        return -np.log1p(np.negative(probability)) / self.rate

    def _slope(self, x: float) -> float:
        return -self.rate


def _settle(prior: StatedPrior, key: str, lower: float, upper: float, vector: bool = False) -> None:
    """Checks that an argument lies strictly between two bounds, and stores it as floats."""
    given, label = getattr(prior, key), f"{type(prior).__name__}'s {key}"
    try:
        value = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{label} must be a number, not {given!r}") from None
    if value.ndim > vector or not value.size or not np.all((lower < value) & (value < upper)):
        raise ValueError(f"{label} must be a number in ({lower:g}, {upper:g}), not {given!r}")
    object.__setattr__(prior, key, value if value.ndim else float(value))


@dataclass(frozen=True, eq=False, repr=False)
class PCSd(StatedPrior):
    """P(sd > above) = probability: the sd is exponential with rate −log(probability) / above.

    It means that for a variance, a precision or a standard deviation alike, and for each variance of a
    covariance matrix, which is then diagonal. It is INLA's `pc.prec` (Simpson and others 2017). Its own
    `logpdf`, `quantile` and `sample` are those of the sd.
    """

    above: ArrayLike
    probability: ArrayLike
    _about = "a variance, a precision or a standard deviation"

    def __post_init__(self) -> None:
        _settle(self, "above", 0, math.inf, vector=True)
        _settle(self, "probability", 0, 1, vector=True)

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    @cached_property
    def _alone(self) -> ScalarPrior:
        return _Exponential(-np.log(self.probability) / self.above)


@dataclass(frozen=True, eq=False, repr=False)
class PCRange(StatedPrior):
    """P(range < below) = probability, for the decay κ of a Matérn correlation, whose range is √(8ν) / κ.

    In d dimensions range^(−d/2) is exponential with rate −log(probability) below^(d/2), whatever ν is
    (Fuglstad and others 2019). It is INLA's `prior.range` and the range of sdmTMB's `pc_matern`.
    """

    below: float
    probability: float
    _about = "the decay of a Matern, Exponential or SPDE correlation"

    def __post_init__(self) -> None:
        _settle(self, "below", 0, math.inf)
        _settle(self, "probability", 0, 1)

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf


@dataclass(frozen=True, eq=False, repr=False)
class PCShare(StatedPrior):
    """P(ρ < below) = probability, for BYM2's share: p(ρ) ∝ exp(−λ d(ρ)) d'(ρ) up to logit ρ = 12.

    Here d² = Σ ρ (γ − 1) − log(1 + ρ (γ − 1)), over the eigenvalues γ of the covariance of the graph's scaled
    structured effect (Riebler and others 2016).

    Args:
        like_inla: Take λ = −log(1 − probability) / d(below), as INLA does. That ignores the end of the range,
            so P(ρ < below) is then greater than stated.
    """

    below: float
    probability: float
    _: KW_ONLY
    like_inla: bool = False
    _about = "BYM2's rho"

    def __post_init__(self) -> None:
        _settle(self, "below", 0, 0.99999)
        _settle(self, "probability", 0, 1)
        if self.like_inla not in (True, False):
            raise TypeError(f"PCShare's like_inla must be True or False, not {self.like_inla!r}")

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, 1.0


@dataclass(frozen=True, eq=False, repr=False)
class PCAutocorrelation(StatedPrior):
    """For an AR1's ρ, the correlation one step apart: p(ρ) ∝ exp(−λ d(ρ)) |d'(ρ)| (Sørbye and Rue 2017).

    Args:
        base: With 0, for independence, P(|ρ| > above) = probability and d = √(−log(1 − ρ²)). With 1, for no
            change in time, P(ρ > above) = probability and d = √(1 − ρ). They are INLA's `pc.cor0` and
            `pc.cor1`.
        positive: Keep ρ above 0, as gaps that are not whole steps require. The statement still holds.
    """

    above: float
    probability: float
    _: KW_ONLY
    base: int
    positive: bool = False
    _about = "AR1's rho"

    def __post_init__(self) -> None:
        if self.base not in (0, 1):
            raise ValueError(f"PCAutocorrelation's base must be 0 or 1, not {self.base!r}")
        if self.positive not in (True, False):
            raise TypeError(f"PCAutocorrelation's positive must be True or False, not {self.positive!r}")
        _settle(self, "above", -1 if self.base and not self.positive else 0, 1)
        _settle(self, "probability", 0, 1)
        if self._alone.rate < 0:
            least = (distance := self._alone.distance)(self.above) / distance.farthest
            raise ValueError(
                f"a prior that shrinks towards rho = 1 has P(rho > {self.above:g}) of at least {least:.4g}, "
                f"not {self.probability:g}; raise the probability, or give base=0"
            )

    @property
    def support(self) -> tuple[float, float]:
        return 0.0 if self.positive else -1.0, 1.0

    @cached_property
    def _alone(self) -> Penalty:
        distance = FromConstancy(self.support[0]) if self.base else FromIndependence()
        if not self.base:
            return Penalty(distance, -math.log(self.probability) / distance(self.above), not self.positive)
        return Penalty(distance, rate_for(distance(self.above), distance.farthest, self.probability))

    def _coordinates(self, lower: float, upper: float, unit: float = math.inf) -> Coordinates:
        return self._alone._coordinates(lower, upper)


def on_power_of_sd(prior: PCSd, exponent: float) -> ScalarPrior:
    """The prior of sd^exponent."""
    return prior._alone if exponent == 1 else Power(prior._alone, exponent)


def decay_rate(prior: PCRange, nu: float, dimension: int) -> float:
    """κ^(d/2) is exponential with this rate."""
    return -math.log(prior.probability) * (prior.below / math.sqrt(8 * nu)) ** (dimension / 2)


def on_decay(prior: PCRange, nu: float, dimension: int) -> ScalarPrior:
    return Power(_Exponential(decay_rate(prior, nu, dimension)), 2 / dimension)


def on_share(prior: PCShare, distance: Distance) -> ScalarPrior:
    farthest = math.inf if prior.like_inla else distance.farthest
    return Penalty(distance, rate_for(distance(prior.below), farthest, prior.probability))
