"""Coordinates v in which θ's posterior is nearer to a Gaussian than it is in u.

A standard deviation's coordinate u is a probit, and the sd is nearly proportional to Φ(u). The likelihood is
level as the sd goes to zero, which in u is a plateau many times wider than the posterior's bulk. In
v = u + λ Φ(u) the bulk is stretched until the two are alike.

A process's loadings grow together as a power of its range, which makes a bent funnel. In v = u exp(−r u'),
where u' is the range's coordinate, it is straight and of one width.

`Funnels` does the like for parameters whose width depends on a standard deviation, and `Logarithms` for
whole covariance matrices.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtr

from cofield._typing import Array, Indices, Mask
from cofield.inference.mcmc._funnels import Funnels
from cofield.inference.mcmc._logarithms import Logarithms
from cofield.priors._coordinates import LOG_ROOT_TWO_PI, normal_cdf

# λ is this over the sd of Φ(u), less what that would be if the data said nothing.
_STRENGTH, _UNIFORM_SD = 1.3, 12**-0.5
# A posterior that is this many of its sds from zero never reaches the plateau.
_CLEAR = 5.0
# Loadings follow a coordinate whose correlation with their length is above the first. Over one of its sds
# their logarithm changes by no more than the second.
_LEAST_CORRELATION, _MOST_GROWTH = 0.4, 0.5


def fit_strengths(visited: Array, vanishing: Mask) -> Array:
    """λ for each column of a chain's draws of u."""
    shares = ndtr(visited)
    sd = shares.std(axis=0).clip(1e-6)
    near = vanishing & (shares.mean(axis=0) < _CLEAR * sd)
    return near * _STRENGTH * (1 / sd - 1 / _UNIFORM_SD).clip(0)


def fit_rates(centre: Array, covariance: Array, columns: Sequence[Indices]) -> Array:
    """The matrix of r, with a row for each coordinate: each column of loadings follows at most one other."""
    rates, others = np.zeros(covariance.shape), np.ones(len(centre), bool)
    others[np.concatenate([np.empty(0, np.intp), *columns])] = False
    sds = np.sqrt(covariance.diagonal())
    for column in columns:
        own, spread = centre[column], covariance[np.ix_(column, column)]
        # The slope of the log of their length, damped where they may all be zero.
        slope = own / (own.dot(own) + spread.trace())
        growths = others * slope.dot(covariance[column]) / sds
        j, own_sd = np.abs(growths).argmax(), math.sqrt(slope @ spread @ slope)
        if abs(growths[j]) > _LEAST_CORRELATION * own_sd:
            rates[column, j] = growths[j].clip(-_MOST_GROWTH, _MOST_GROWTH) / sds[j]
    return rates


def _solve(v: float, strength: float) -> float:
    """Newton's steps from the point of inflection never overshoot."""
    u = 0.0
    for _ in range(60):
        u += (
            step := (v - u - strength * normal_cdf(u))
            / (1 + strength * math.exp(-u * u / 2 - LOG_ROOT_TWO_PI))
        )
        if not abs(step) > 1e-9:
            break
    return u


class _Plateaus:
    def __init__(self, strengths: Array) -> None:
        self.index = np.flatnonzero(strengths)
        self.strengths = strengths[self.index]

    def _bells(self, own: Array) -> Array:
        return self.strengths * np.exp(-own * own / 2 - LOG_ROOT_TWO_PI)

    def forward(self, u: Array) -> Array:
        v = u.copy()
        v[..., self.index] += self.strengths * ndtr(u[..., self.index])
        return v

    def backward(self, v: Array) -> Array:
        u = v.copy()
        u[self.index] = list(map(_solve, v[self.index].tolist(), self.strengths.tolist()))
        return u

    def jacobian(self, u: Array) -> Array:
        jacobian = np.eye(len(u))
        jacobian[self.index, self.index] += self._bells(u[self.index])
        return jacobian

    def carry(self, u: Array, gradient: Array) -> tuple[float, Array]:
        slopes, in_v = 1 + (bells := self._bells(own := u[self.index])), gradient.copy()
        in_v[self.index] = (gradient[self.index] + own * bells / slopes) / slopes
        return -float(np.log(slopes).sum()), in_v


class _Growth:
    def __init__(self, rates: Array) -> None:
        self.rates = rates

    def forward(self, u: Array) -> Array:
        return u * np.exp(-u.dot(self.rates.T))

    def backward(self, v: Array) -> Array:
        return v * np.exp(self.rates.dot(v))

    def jacobian(self, u: Array) -> Array:
        return np.exp(-self.rates.dot(u))[:, None] * (np.eye(len(u)) - u[:, None] * self.rates)

    def carry(self, u: Array, gradient: Array) -> tuple[float, Array]:
        logs = self.rates.dot(u)
        return float(logs.sum()), gradient * np.exp(logs) + (gradient * u + 1).dot(self.rates)


class Warp:
    """The changes that are given, in turn. They must be such that none alters what a later one reads."""

    def __init__(
        self,
        strengths: Array | None,
        rates: Array | None = None,
        funnels: Array | None = None,
        logarithms: Array | None = None,
    ) -> None:
        #: The coordinates of the standard deviations that may be near zero.
        self.index = np.flatnonzero([] if strengths is None else strengths)
        self.rates = rates if rates is not None and rates.any() else None
        stages = (_Growth, rates), (Funnels, funnels), (_Plateaus, strengths), (Logarithms, logarithms)
        self._stages = [stage(given) for stage, given in stages if given is not None and given.any()]

    def forward(self, u: Array) -> Array:
        """It acts on the last axis."""
        for stage in self._stages:
            u = stage.forward(u)
        return u

    def backward(self, v: Array) -> Array:
        for stage in reversed(self._stages):
            v = stage.backward(v)
        return v

    def jacobian(self, u: Array) -> Array:
        """dv / du, at one point."""
        jacobian = np.eye(len(u))
        for stage in self._stages:
            jacobian = stage.jacobian(u) @ jacobian
        return jacobian

    def carry(self, u: Array, gradient: Array) -> tuple[float, Array]:
        """What a log-density in u gains in v, but for a constant, and its gradient there."""
        total = 0.0
        for stage in self._stages:
            gain, gradient = stage.carry(u, gradient)
            total += gain
        return total, gradient

    def displacement(self, u: Array, origin: Array) -> tuple[Array, Callable[[Array], Array]]:
        """u − origin with the funnels made straight about the origin, and the way back for a gradient."""
        if (rates := self.rates) is None:
            return u - origin, lambda gradient: gradient
        shrinkage = np.exp(-(logs := rates.dot(u - origin)))
        straight = u * shrinkage - origin
        return (
            straight + origin * logs,
            lambda gradient: gradient * shrinkage - (gradient * straight).dot(rates),
        )
