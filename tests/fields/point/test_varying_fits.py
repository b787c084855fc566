"""Posteriors of spatially varying LMCs against quadrature and importance sampling."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cofield as cf

NOISE, BETA_SD, DECAYS = 0.2, 1.0, (2.0, 0.5)
PAIR = [cf.Exponential(decay) for decay in DECAYS]


def fit_to(field, x, y, draws, **columns):
    data = pd.DataFrame({"x": x, "a": y[:, 0], "b": y[:, 1], **columns})
    priors = {"beta": cf.priors.Normal(0, BETA_SD), "noise": [NOISE, NOISE]}
    model = cf.Model(["a ~ 1", "b ~ 1"], data, field=field, location=["x"], priors=priors)
    return model.sample(draws, chains=1, seed=0, progress=False)


def posterior_weights(A, x, y):
    """For candidates A(s) of shape (k, n, 2, 2), with the field and the intercepts integrated out."""
    correlations = np.exp(-np.multiply.outer(DECAYS, np.abs(x - x[:, None])))
    C = np.einsum("kiar,rij,kjbr->kiajb", A, correlations, A).reshape(len(A), y.size, y.size)
    C += NOISE * np.eye(y.size) + BETA_SD**2 * np.tile(np.eye(2), (len(x), len(x)))
    logs = -(np.linalg.slogdet(C)[1] + np.linalg.solve(C, y.ravel()) @ y.ravel()) / 2
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def assert_mean(draws, expected):
    """Within the Monte Carlo error of the means of 20 batches."""
    means = draws.reshape(20, -1, *draws.shape[1:]).mean(axis=1)
    assert (np.abs(means.mean(axis=0) - expected) < stats.t(19).isf(1e-4) * stats.sem(means)).all()


def test_the_exponent_has_its_posterior():
    rng, T = np.random.default_rng(0), np.array([[2.0, 0.8], [0.8, 1.0]])
    x, size, grid = 5 * rng.random(12), np.exp(rng.normal(size=12)), (np.arange(200) + 0.5) / 100
    field = cf.VaryingVariance(cf.LMC(PAIR, T), "size")
    y = field.at(psi=1.0).sample(rng=rng, sites=cf.Locations(x, covariates={"size": size}))
    weights = posterior_weights(np.multiply.outer(size ** (grid[:, None] / 2), np.linalg.cholesky(T)), x, y)
    draws = fit_to(field, x, y, 600, size=size).posterior["psi"].values[0]
    assert_mean(draws[:, None] ** [1, 2], weights @ grid[:, None] ** [1, 2])


@pytest.mark.long
def test_the_wishart_surface_has_its_posterior_at_old_and_new_sites():
    x, y = np.array([0.0, 0.6, 2.0, 0.3]), np.array([[3.0, 2.8], [-2.5, -2.0], [0.1, 0.2]])
    root = np.linalg.cholesky(np.exp(-np.abs(x - x[:, None])))
    Z = np.einsum("ij,kjpl->kipl", root, np.random.default_rng(0).normal(size=(300_000, 4, 2, 3)))
    T = np.linalg.inv(Z @ Z.swapaxes(2, 3))
    weights = posterior_weights(np.linalg.cholesky(T[:, :3]), x[:3], y)
    expected = weights @ (T[..., 0, 1] / np.sqrt(T[..., 0, 0] * T[..., 1, 1]))
    fit = fit_to(cf.SpatialWishart(PAIR, np.eye(2), df=3, latent=cf.Exponential(1.0)), x[:3], y, 600)
    draws = fit.predict(pd.DataFrame({"x": x}), kind="correlation", joint=True).draws
    assert expected[0] > 0.3
    assert_mean(np.reshape(draws.values, (600, 4, -1))[..., 0], expected)
