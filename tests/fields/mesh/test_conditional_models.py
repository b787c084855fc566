"""Conditional fields under the shared checks, and inside models."""

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import cofield as cf
from cofield.testing import check_field
from conditional_reference import joint_covariance, tilted

pytestmark = pytest.mark.filterwarnings("ignore:the mesh is too coarse")

MESH = cf.Mesh.grid(np.linspace(0, 1, 6), np.linspace(0, 1, 6))
DENSE, SPARSE = cf.Process(cf.Matern(nu=0.5)), cf.Process(cf.SPDE(MESH))
FIELDS = {
    "pointwise": cf.Conditional([DENSE, DENSE + cf.Nugget()], {(1, 0): cf.Pointwise()}),
    "bisquare": cf.Conditional([DENSE, DENSE], {(0, 1): cf.Bisquare()}, MESH),
    "function": cf.Conditional(
        [DENSE, DENSE], {(1, 0): cf.Interaction(tilted, height=2, slope=[1, 0])}, MESH
    ),
    "white root": cf.Conditional(
        [cf.WhiteNoise(MESH), DENSE], {(1, 0): cf.MaternInteraction(nu=2.5)}, observed=[1]
    ),
    "sparse pointwise": cf.Conditional([SPARSE, SPARSE], {(1, 0): cf.Pointwise()}),
    # A bisquare has no second derivative at its rim, so finite differences need the vertices clear of it.
    "sparse bisquare": cf.Conditional([SPARSE, SPARSE], {(1, 0): cf.Bisquare(radius=0.53, shift=[0.1, 0])}),
    "white noise": cf.WhiteNoise(MESH),
    "bivariate Matérn": cf.BivariateMatern(nu=[0.5, 1.5], rho=0.6),
}


@pytest.mark.parametrize("name", FIELDS)
def test_conformance(name):
    check_field(FIELDS[name], [[0.1, 0.15], [0.83, 0.2], [0.45, 0.52], [0.2, 0.8], [0.95, 0.75]], examples=1)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_model_of_misaligned_data_matches_the_dense_posterior(sparse, rng):
    """With correlated errors, and the amplitude estimated: its likelihood, posterior and predictions."""
    parts = [
        cf.Process(cf.SPDE(MESH, k) if sparse else cf.Matern(k, 1.5), v) for k, v in [(4.0, 1), (6.0, 0.2)]
    ]
    link, noise = cf.Bisquare(4.0, 0.5, [0.1, 0]), np.array([[0.2, 0.1], [0.1, 0.3]])
    sites = rng.random((22, 2))

    def covariance(amplitude):
        links = {(1, 0): link.at(amplitude=amplitude)}
        return joint_covariance(parts, links, [MESH] * 2, sites, interpolated={1: MESH} if sparse else None)

    # The covariance is a quadratic in the amplitude.
    below, middle, above = map(covariance, (-1, 0, 1))
    grid = np.linspace(-5, 13, 181)
    priors = [middle + a * (above - below) / 2 + a * a * ((above + below) / 2 - middle) for a in grid]
    errors = np.kron(np.eye(22), noise)
    y = rng.multivariate_normal(np.zeros(44), priors[90] + errors).reshape(22, 2)
    y[:5, 0] = y[5:9, 1] = y[20:] = np.nan
    seen = np.flatnonzero(np.isfinite(y))
    observed, marginals = y.ravel()[seen], [(each + errors)[np.ix_(seen, seen)] for each in priors]
    likelihood = np.array([multivariate_normal.logpdf(observed, cov=each) for each in marginals])
    weights = np.exp(likelihood - (grid - 4) ** 2 / 8)
    weights /= weights.sum()
    kriged = [
        each[40:, seen] @ np.linalg.solve(C, observed) for each, C in zip(priors, marginals, strict=True)
    ]

    data = pd.DataFrame(np.hstack([sites, y]), columns=["x", "y", "a", "b"])
    field = cf.Conditional(parts, {(1, 0): link.at(amplitude=cf.priors.Normal(4, 2))}, MESH)
    model = cf.Model(["a ~ 0", "b ~ 0"], data[:20], field=field, location=["x", "y"], noise=noise)
    assert model.maximize().log_likelihood == pytest.approx(likelihood.max(), abs=2e-3)
    fit = model.sample(200, chains=1, seed=0, progress=False)
    draws = fit.posterior["amplitude"].to_numpy()
    size = min(float(array_stats.ess(draws)), 200)
    assert draws.mean() == pytest.approx(weights @ grid, abs=4 * draws.std() / np.sqrt(size))
    prediction = fit.predict(data[20:], "field")
    standardised = (prediction.mean - (weights @ kriged).reshape(2, 2)) / prediction.sd
    assert_allclose(standardised, 0, atol=4 / np.sqrt(size))
