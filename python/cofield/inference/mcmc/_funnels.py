"""Parameters that the data tell only as far as some standard deviation is above zero.

As a component vanishes, its correlation, its range and its effects on other variables go back to their
priors. That is a funnel, whose wide end a path is slow to leave. The sd is nearly proportional to Φ(u') of
its coordinate u', and v = (u − c) exp(r Φ(u')) has about one width from end to end.
"""

import math

import numpy as np
from scipy.special import ndtr

from cofield._typing import Array, Indices
from cofield.priors._coordinates import LOG_ROOT_TWO_PI

# Over one sd of Φ(u'), a funnel's log width changes by at least the first, and is believed up to the second.
_LEAST_NARROWING, _MOST_NARROWING = 0.12, 0.6
# About so many of a pilot's distinct draws tell as much as one independent draw. Too few tell nothing.
_DRAWS_PER_EFFECTIVE, _FEWEST_DRAWS = 2, 30
# Φ(u') that is this many of its sds from zero makes no funnel. With the least sd, it also bounds r Φ(u').
_CLEAR, _LEAST_SD = 8.0, 0.003


def _log_precisions(values: Array, slopes: Array) -> tuple[Array, Array]:
    """For each column, log(sd of the gradient / sd of the values), and the variance of that estimate.

    In a Gaussian's independent coordinate the one is proportional to the other, so few draws tell it well.
    """
    values, slopes = values - values.mean(axis=0), slopes - slopes.mean(axis=0)
    spread, stiffness = ((each * each).sum(axis=0).clip(1e-100) for each in (values, slopes))
    unexplained = 1 - (values * slopes).sum(axis=0) ** 2 / (spread * stiffness)
    return np.log(stiffness / spread) / 2, unexplained.clip(0.01) * _DRAWS_PER_EFFECTIVE / len(values)


def fit_funnels(visited: Array, slopes: Array, vanishing: Indices, others: Indices) -> Array | None:
    """The table of `Funnels`, from draws of u and the gradients there.

    Each of the others gets the sd, if any, whose smaller and larger draws most clearly differ in its width.
    """
    distinct = np.unique(visited, axis=0, return_index=True)[1]
    if len(distinct) < _FEWEST_DRAWS:
        return None
    visited, slopes = visited[distinct], slopes[distinct]
    clearest = np.full(len(others), math.sqrt(2 * math.log(3 * max(len(vanishing) * len(others), 1))))
    table = np.column_stack([others, np.zeros((len(others), 2)), np.median(visited[:, others], axis=0)])
    for k in vanishing:
        shares = ndtr(visited[:, k])
        if (sd := shares.std()) < max(shares.mean() / _CLEAR, _LEAST_SD):
            continue
        low, high = np.array_split(shares.argsort(), 2)
        (below, noise_below), (above, noise_above) = (
            _log_precisions(visited[half][:, others], slopes[half][:, others]) for half in (low, high)
        )
        clarity = (above - below) / np.sqrt(noise_below + noise_above)
        narrowing = (above - below) / (2 * (shares[high].mean() - shares[low].mean())) * sd
        found = (clarity > clearest) & (narrowing > _LEAST_NARROWING)
        clearest[found], table[found, 1] = clarity[found], k
        table[found, 2] = narrowing[found].clip(max=_MOST_NARROWING) / sd
    return table[table[:, 2] > 0] if table[:, 2].any() else None


class Funnels:
    def __init__(self, table: Array) -> None:
        """Each row has the positions of u and of u', then r and c."""
        self.index, self.sds = table[:, :2].T.astype(np.intp)
        self.rates, self.centres = table[:, 2:].T.copy()

    def _log_scales(self, u: Array) -> Array:
        return self.rates * ndtr(u[..., self.sds])

    def _growths(self, u: Array) -> Array:
        """The derivatives of the log scales."""
        own = u[self.sds]
        return self.rates * np.exp(-own * own / 2 - LOG_ROOT_TWO_PI)

    def forward(self, u: Array) -> Array:
        v = u.copy()
        v[..., self.index] = (u[..., self.index] - self.centres) * np.exp(self._log_scales(u))
        return v

    def backward(self, v: Array) -> Array:
        u = v.copy()
        u[self.index] = self.centres + v[self.index] * np.exp(-self._log_scales(v))
        return u

    def jacobian(self, u: Array) -> Array:
        jacobian = np.eye(len(u))
        jacobian[self.index, self.index] = np.exp(self._log_scales(u))
        jacobian[self.index, self.sds] = self.forward(u)[self.index] * self._growths(u)
        return jacobian

    def carry(self, u: Array, gradient: Array) -> tuple[float, Array]:
        logs, own = self._log_scales(u), gradient[self.index]
        in_logs = own * (u[self.index] - self.centres) + 1
        in_v = gradient - np.bincount(self.sds, in_logs * self._growths(u), len(u))
        in_v[self.index] = own * np.exp(-logs)
        return -float(logs.sum()), in_v
