"""Exponential distributions of a model's distance from its base, carried over to a bounded parameter."""

import math
from abc import ABC, abstractmethod
from bisect import bisect
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, exprel, log_ndtr, ndtri, ndtri_exp

from cofield._typing import Array, Numbers
from cofield.priors._base import ScalarPrior
from cofield.priors._coordinates import LOG_ROOT_TWO_PI, Coordinates, normal_cdf

#: The log-odds of the greatest share, which is INLA's too.
LAST_LOG_ODDS = 12.0
#: A correlation is rounded to this if it is nearer to 1, where a precision matrix would lose all its digits.
_HIGHEST = 1 - 1e-9


class Distance(ABC):
    """d(x), which is 0 at the base model and is monotone in the parameter x."""

    #: The range of x, and the greatest distance in it.
    support: tuple[float, float]
    farthest: float
    #: 1 if d grows with x, and −1 if it falls.
    direction = 1

    @abstractmethod
    def __call__(self, x: float) -> float: ...

    @abstractmethod
    def inverse(self, d: float) -> tuple[float, float]:
        """x and |dx / dd|."""


class FromIndependence(Distance):
    """d = √(−log(1 − ρ²)), for an autoregression with ρ ≥ 0."""

    support, farthest = (0.0, 1.0), math.inf

    def __call__(self, x: float) -> float:
        return math.sqrt(-math.log1p(-x * x))

    def inverse(self, d: float) -> tuple[float, float]:
        rho = math.sqrt(-math.expm1(-d * d))
        return rho, d * math.exp(-d * d) / rho if rho else 1.0


class FromConstancy(Distance):
    """d = √(1 − ρ), for an autoregression."""

    direction = -1

    def __init__(self, lowest: float) -> None:
        self.support, self.farthest = (lowest, 1.0), math.sqrt(1 - lowest)

    def __call__(self, x: float) -> float:
        return math.sqrt(1 - x)

    def inverse(self, d: float) -> tuple[float, float]:
        return 1 - d * d, 2 * d


def _horner(powers: list[float], x: float) -> tuple[float, float]:
    """A polynomial and its derivative, highest power first."""
    value = slope = 0.0
    for coefficient in powers:
        value, slope = value * x + coefficient, slope * x + value
    return value, slope


class TabulatedShare(Distance):
    """The distance of a share ρ, as a quintic spline for t = logit ρ in log d."""

    _STEP = 0.5
    # Below this, rounding in the determinants that make d² would outweigh the error of extrapolation.
    _NEAREST = 0.03

    def __init__(self, squared: Callable[[float], float]) -> None:
        """`squared` gives d² at a value of t. It is called some forty times."""
        from scipy.interpolate import PPoly, make_interp_spline

        # Nodes beyond the range keep the spline as accurate at its end as in its middle.
        odds, logs, beyond = [], list[float](), 2
        while not logs or logs[-1] > math.log(self._NEAREST):
            odds.append(LAST_LOG_ODDS + self._STEP * (beyond - len(logs)))
            logs.append(math.log(squared(odds[-1])) / 2)
        self.support, self.farthest = (0.0, float(expit(LAST_LOG_ODDS))), math.exp(logs[beyond])
        # log d is smooth in t, but levels off so that its inverse needs closer nodes.
        fine = np.linspace(odds[-1], odds[0], 8 * len(odds) - 7)
        levels = make_interp_spline(odds[::-1], logs[::-1], k=7)(fine)
        spline = PPoly.from_spline(make_interp_spline(levels, fine, k=5))
        pieces = np.flatnonzero(np.diff(spline.x))
        self._starts, self._powers = spline.x[pieces].tolist(), spline.c.T[pieces].tolist()
        # Nearer to the base, t − log d is a smooth function of d itself.
        self._near = np.polyfit(np.exp(logs[-5:]), np.subtract(odds, logs)[-5:], 4).tolist()

    def _log_odds(self, log_distance: float) -> tuple[float, float]:
        """t and its derivative."""
        piece = bisect(self._starts, log_distance) - 1
        if piece < 0:
            value, slope = _horner(self._near, d := math.exp(log_distance))
            return log_distance + value, 1 + d * slope
        return _horner(self._powers[piece], log_distance - self._starts[piece])

    def __call__(self, x: float) -> float:
        from scipy.optimize import brentq

        t, top = math.log(x / (1 - x)), math.log(self.farthest)
        if t >= self._log_odds(top)[0]:
            return self.farthest
        return math.exp(brentq(lambda s: self._log_odds(s)[0] - t, -800, top, xtol=1e-15))

    def inverse(self, d: float) -> tuple[float, float]:
        t, slope = self._log_odds(math.log(d := max(d, 1e-300)))
        odds = math.exp(t)
        return odds / (1 + odds), odds / (1 + odds) ** 2 * slope / d


def rate_for(within: float, farthest: float, probability: float) -> float:
    """λ such that P(d < within) = probability under exp(−λd) on (0, farthest).

    It is negative if even a uniform distance has more than that probability.
    """
    from scipy.optimize import brentq

    if probability < within / farthest:
        return -rate_for(farthest - within, farthest, 1 - probability)
    untruncated = -math.log1p(-probability) / within

    def excess(rate: float) -> float:
        return within * exprel(-rate * within) / (farthest * exprel(-rate * farthest)) - probability

    return untruncated if farthest == math.inf else brentq(excess, 0, 2 * untruncated, xtol=1e-300)


@dataclass(frozen=True, eq=False, repr=False)
class Penalty(ScalarPrior):
    """p(x) ∝ exp(−rate d(x)) |d'(x)|. If `mirrored`, x has either sign and that is the density of |x|."""

    distance: Distance
    rate: float
    mirrored: bool = False

    @property
    def support(self) -> tuple[float, float]:
        lower, upper = self.distance.support
        return -upper if self.mirrored else lower, upper

    # With the rate's sign taken out, e is the distance from the end at which the density is greatest.

    @property
    def _size(self) -> float:
        return max(abs(self.rate), 1e-100)

    @property
    def _mass(self) -> float:
        return -math.expm1(-self._size * self.distance.farthest)

    def _turned(self, d: float) -> float:
        return d if self.rate >= 0 else self.distance.farthest - d

    def _log_density(self, e: float) -> float:
        return math.log(self._size / self._mass / (1 + self.mirrored)) - self._size * e

    def logpdf(self, x: float) -> float:
        if not self.support[0] < x < self.support[1]:
            return -math.inf
        d = self.distance(abs(x) if self.mirrored else x)
        return self._log_density(self._turned(d)) - math.log(self.distance.inverse(d)[1])

    @property
    def _sign(self) -> int:
        """1 if e grows with x."""
        return self.distance.direction * (1 if self.rate >= 0 else -1)

    def at_score(self, u: float) -> tuple[float, float]:
        """The quantile at Φ(u), and its derivative in u. Each tail keeps its relative accuracy."""
        if self.mirrored:
            within, log_beyond = math.erf(abs(u) / math.sqrt(2)), math.log(2) + log_ndtr(-abs(u))
        else:
            within, log_beyond = normal_cdf(self._sign * u), log_ndtr(-self._sign * u)
        if within < 0.5 or self._mass < 0.5:
            e = -math.log1p(-within * self._mass) / self._size
        else:
            ends = log_beyond + math.log(self._mass), -self._size * self.distance.farthest
            e = -float(np.logaddexp(*ends)) / self._size
        x, slope = self.distance.inverse(self._turned(e))
        if abs(x) > _HIGHEST:
            x, slope = math.copysign(_HIGHEST, x), 0.0
        slope *= math.exp(-u * u / 2 - LOG_ROOT_TWO_PI - self._log_density(e))
        return math.copysign(x, u) if self.mirrored else x, slope

    def score(self, x: float) -> float:
        """The inverse of `at_score`."""
        e, size = self._turned(self.distance(abs(x) if self.mirrored else x)), self._size
        within = -math.expm1(-size * e) / self._mass
        with np.errstate(divide="ignore"):
            log_beyond = np.log(-math.expm1(-size * (self.distance.farthest - e)) / self._mass) - size * e
        if self.mirrored:
            return math.copysign(ndtri_exp(log_beyond - math.log(2)), x)
        return self._sign * float(ndtri(within) if within < 0.5 else -ndtri_exp(log_beyond))

    def quantile(self, probability: Numbers) -> Numbers:
        scores = np.clip(ndtri(probability), -_Scores.LIMIT, _Scores.LIMIT)
        return np.vectorize(lambda u: self.at_score(u)[0], [float])(scores)[()]

    def _coordinates(self, lower: float, upper: float, unit: float = math.inf) -> Coordinates:
        return _Scores(self)


class _Scores(Coordinates):
    """x = quantile(Φ(u)) with u standard normal, which smooths away the density's peak at the base model."""

    size = 1
    LIMIT = 35.0

    def __init__(self, prior: Penalty) -> None:
        self.prior = prior

    def constrain(self, u: Array) -> tuple[float, float]:
        if not abs(t := float(u[0])) < self.LIMIT:
            return self.centre(), -math.inf
        return self.prior.at_score(t)[0], -t * t / 2 - LOG_ROOT_TWO_PI

    def pull_back(self, u: Array, gradient: float) -> Array:
        return gradient * self.prior.at_score(float(u[0]))[1] - u

    def unconstrain(self, value: float) -> Array:
        lower, upper = self.prior.support
        if not lower < value < upper:
            raise ValueError(f"{value:g} is outside the prior's range ({lower:g}, {upper:g})")
        return np.array([self.prior.score(float(value))])

    def draw(self, rng: np.random.Generator) -> float:
        return self.prior.at_score(rng.standard_normal())[0]

    def centre(self) -> float:
        return self.prior.at_score(0.0)[0]
