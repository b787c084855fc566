"""Fits a proposal to a density by adaptive importance sampling."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp, softmax

from cofield._typing import Array
from cofield.inference.mcmc._proposal import Proposal


def fit_proposal(
    function: Callable[[Array], float], proposal: Proposal, rng: np.random.Generator, frugal: bool = False
) -> tuple[Proposal, float]:
    """The proposal, and the autocorrelation time to expect of it. A harder density gets more rounds.

    If `frugal`, a proposal that was good in one round gets no other to confirm it.
    """
    count, size = 60 + len(proposal.parameters), len(proposal.centre)
    points, values = np.empty((0, size)), np.empty(0)
    explorers: list[Proposal] = []
    times: list[float] = []
    for _ in range(8):
        explorer = replace(proposal, df=4 + size / 3, spread=1.1)
        fresh = explorer.draw(count, rng)
        fresh_values = np.array([function(point) for point in fresh])
        if (valid := fresh_values > -math.inf).sum() < count / 4:
            proposal = replace(proposal, scale=proposal.scale / 2)
            continue
        explorers.append(explorer)
        fresh, fresh_values = fresh[valid], fresh_values[valid]
        # The tails are chosen on points that the map has not been fitted to.
        options = [replace(proposal, df=df, spread=spread) for df, spread in _tails(size)]
        sampled = explorer.logpdf(fresh)
        scores = [_autocorrelation_time(fresh_values, option.logpdf(fresh), sampled) for option in options]
        times.append(min(scores))
        points, values = np.vstack([points, fresh]), np.append(values, fresh_values)
        sampled = logsumexp([each.logpdf(points) for each in explorers], axis=0)
        proposal = options[np.argmin(scores)].fitted(points, values, _tempered(values - sampled))
        if (frugal or len(times) > 1) and max(times[-1 if frugal else -2 :]) < 1.5 + 0.5 * len(times):
            break
    return proposal, float(np.mean(times[-3:] if len(times) > 4 else times[-1:] or [100.0]))


def _tails(size: int) -> list[tuple[float, float]]:
    """Degrees of freedom and spreads to choose from, lightest first."""
    return [(8.0 + 3 * size, 1.0), (6.0 + size, 1.0), (4 + size / 3, 1.0), (4 + size / 3, 1.1)]


def _tempered(log_weights: Array) -> Array:
    """Normalised weights, flattened until their effective number is a fair share of the points."""
    for power in 0.85 ** np.arange(60):
        weights = softmax(power * log_weights)
        if 1 / (weights @ weights) > len(weights) / 4:
            break
    return weights


def _autocorrelation_time(target: Array, proposal: Array, sampled: Array) -> float:
    """E[2 / a(x) − 1] for an independence sampler that leaves x with probability a(x), from log-densities."""
    order = np.argsort(target - proposal)
    mass, chance = softmax((target - sampled)[order]), softmax((proposal - sampled)[order])
    # A move to a larger ratio of densities is always accepted, and one to a smaller in proportion.
    leaving = 1 - np.cumsum(chance) + np.cumsum(mass) * chance / mass.clip(1e-300)
    return float(mass @ (2 / leaving.clip(1e-4, 1)) - 1)
