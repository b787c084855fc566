"""Comparisons of draws with known values, in Monte Carlo standard errors."""

import numpy as np
from arviz_stats.base import array_stats

LIMIT = 4.0


def mean_error(draws):
    """The standard error of the mean of (chain, draw) values."""
    return float(array_stats.mcse(np.asarray(draws), method="mean"))


def assert_mean(draws, expected, their_error=0.0, what=""):
    z = (np.mean(draws) - expected) / np.hypot(mean_error(draws), their_error)
    assert abs(z) < LIMIT, f"{what}: mean {np.mean(draws):.5g}, expected {expected:.5g}, z = {z:.1f}"


def assert_quantile(draws, level, expected, their_ess=np.inf, what=""):
    """Judged by the share of draws below the expected value, which needs no estimate of the density."""
    below = np.asarray(draws) < expected
    ess = float(array_stats.ess(np.asarray(draws), method="quantile", prob=level))
    z = (below.mean() - level) / np.sqrt(level * (1 - level) * (1 / ess + 1 / their_ess))
    assert abs(z) < LIMIT, (
        f"{what}: {below.mean():.3f} of the draws are below the {level} quantile, z = {z:.1f}"
    )


def assert_gaussian(draws, mean, covariance):
    """Independent (count, n) draws have this mean and covariance, entry by entry."""
    count, variances = len(draws), np.diag(covariance).clip(0)
    limit = LIMIT + 1  # Many entries are compared.
    assert (np.abs(draws.mean(axis=0) - mean) <= limit * np.sqrt(variances / count) + 1e-7).all()
    errors = np.sqrt((np.outer(variances, variances) + covariance**2) / count)
    assert (np.abs((draws - mean).T @ (draws - mean) / count - covariance) <= limit * errors + 1e-7).all()
