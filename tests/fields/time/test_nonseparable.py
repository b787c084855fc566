"""Covariances in space and time that are not products, and their variograms."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from scipy.spatial.distance import cdist

import cofield as cf
from cofield.kriging import _space_time_variogram
from cofield.testing import check_field

SITES, TIMES = np.array([[0.5, 0.1], [0.2, 0.5], [0.9, 0.8]]), np.array([0.0, 1.0, 2.0])
GRID = cf.Locations(np.tile(SITES, (3, 1)), time=TIMES.repeat(3))
T = np.array([[2.0, -0.6], [-0.6, 1.0]])


def lags(where):
    return cdist(where.sites, where.sites), np.abs(where.time[:, None] - where.time)


def gneiting(kernel, h, u):
    psi = (kernel.time_decay * u) ** kernel.power + 1
    beta = kernel.interaction
    return np.exp(-kernel.correlation.decay * h / psi ** (beta / 2)) / psi ** (kernel.delta + beta)


@pytest.mark.parametrize(
    "where", [GRID, cf.Locations(GRID.sites + GRID.time[:, None] / 7, time=np.arange(9) ** 0.5)]
)
def test_an_lmc_over_gneiting_and_cressie_huang(where):
    def twin(field):
        (first, second), (h, u), A = field.correlations, lags(where), np.linalg.cholesky(field.T)
        psi = (second.time_decay * u) ** second.power + 1
        R = psi / (psi**2 + second.decay**2 * h**2) ** 1.5
        return np.kron(gneiting(first, h, u), np.outer(A[:, 0], A[:, 0])) + np.kron(
            R, np.outer(A[:, 1], A[:, 1])
        )

    check_field(cf.LMC([cf.Gneiting(), cf.CressieHuang()]), where, covariance=twin, examples=1)


@pytest.mark.parametrize("family", ["cauchy", "gaussian"])
def test_cressie_huang_is_the_transform_of_covariances_in_time(family):
    def transform(h, u):
        psi = 1 + (0.7 * u) ** 1.3
        spectrum = (lambda w: w * psi / 2) if family == "cauchy" else (lambda w: w * w * psi / 16)
        return integrate.quad(lambda w: w * special.j0(w * h) * np.exp(-spectrum(w)), 0, 90, limit=200)[0]

    kernel = cf.CressieHuang(2.0, 0.7, 1.3, family=family)
    assert kernel(0.6, -1.5) == pytest.approx(transform(0.6, 1.5) / transform(0, 0))


def test_gneiting_without_interaction_is_separable():
    kernel = cf.Gneiting(cf.Matern(2.0, 1.5), 0.5, 1.0, 0.0, 2.0)
    assert kernel(0.3, 2.0) == pytest.approx(cf.Matern(2.0, 1.5)(0.3) / 4)


@pytest.mark.parametrize("wrap", [lambda f: f, lambda f: f + cf.Nugget(T / 9), lambda f: f * cf.AR1(0.5)])
def test_solvers_do_not_take_it_for_a_product(wrap, rng):
    """A complete grid is where they would split a product."""
    field = wrap(cf.Separable(cf.Gneiting(cf.Exponential(2.0), 0.5, 1.0, 0.8, 0.3), T))
    where = cf.Locations(np.tile(rng.random((6, 2)), (4, 1)), time=np.arange(4).repeat(6))
    data = pd.DataFrame(
        np.column_stack([where.sites, where.time, rng.normal(size=(24, 2))]), columns=[*"xytab"]
    )
    model = cf.Model(["a ~ 0", "b ~ 0"], data, field=field, location=["x", "y"], time="t", noise=[0.1, 0.1])
    expected = stats.multivariate_normal(cov=field.covariance(where) + 0.1 * np.eye(48))
    assert model.maximize().log_likelihood == pytest.approx(expected.logpdf(data[["a", "b"]].values.ravel()))
    new = cf.Locations(SITES, time=[0.5, 2, 5])
    mean = field.covariance(new, where) @ np.linalg.solve(expected.cov, data[["a", "b"]].values.ravel())
    assert_allclose(np.ravel(cf.cokrige(field, where, data[["a", "b"]], new, mean=0, noise=0.1).mean), mean)


def test_the_product_sum():
    def twin(field):
        h, u = lags(GRID)
        space, time = np.exp(-field.space.decay * h), field.time.rho**u
        return np.kron(space * time, field.T) + np.kron(space, field.T_space) + np.kron(time, field.T_time)

    check_field(cf.ProductSum(cf.Exponential(), cf.AR1()), GRID, p=2, covariance=twin, examples=1)


@pytest.mark.parametrize("stations", [True, False])
def test_the_variogram_is_the_mean_over_pairs(stations, rng, monkeypatch):
    monkeypatch.setattr(_space_time_variogram, "_BLOCK", 200)
    sites = rng.random((8, 2))[rng.integers(8, size=60)] if stations else rng.random((60, 2))
    time = 0.1 * rng.integers(12, size=60) if stations else rng.random(60)
    values = np.where(rng.random((60, 2)) < 0.2, np.nan, 1e4 + rng.normal(size=(60, 2)))
    sample = cf.space_time_variogram(sites, values, [0, 0.3, 0.7], time=time, time_bins=[0, 0.1, 0.3])
    i, j = np.triu_indices(60, 1)
    h, u = np.linalg.norm(sites[i] - sites[j], axis=1), np.abs(time[i] - time[j]).round(12)
    for m, k, a, b in np.ndindex(sample.gamma.shape):
        halves = (values[i, a] - values[j, a]) * (values[i, b] - values[j, b]) / 2
        inside = (np.searchsorted([0, 0.1, 0.3], u) == m) & (np.searchsorted([0, 0.3, 0.7], h) == k)
        inside &= ~np.isnan(halves) & (m + k > 0)
        assert sample.count[m, k, a, b] == inside.sum()
        found = [each[m, k, a, b] for each in (sample.gamma, sample.distance, sample.lag)]
        assert_allclose(found, [each[inside].mean() if inside.any() else np.nan for each in (halves, h, u)])
    assert len(sample.to_dataframe()) == np.count_nonzero(np.triu(sample.count)) and "lag 0.3" in repr(sample)


def test_the_product_sum_is_recovered_from_its_own_variogram(rng):
    sites, time = np.tile(rng.random((30, 2)), (24, 1)), np.arange(24).repeat(30)
    sample = cf.space_time_variogram(sites, rng.normal(size=(720, 2)), time=time)
    assert_allclose(sample.time_upper, np.arange(8))
    space, in_time = np.exp(-6 * sample.distance), np.exp(-0.5 * sample.lag)
    sample.gamma[:] = (
        (1 - space * in_time) * T + (1 - space) * np.diag([0.5, 3]) + (1 - in_time) * T / 2 + T / 10
    )
    field = cf.fit_product_sum(sample, cf.Exponential(), cf.Exponential())
    main, nugget = field.parts
    assert_allclose([main.space.decay, main.time.correlation.decay], [6, 0.5], rtol=1e-4)
    assert_allclose(
        [main.T, main.T_space, main.T_time, nugget.field.T], [T, np.diag([0.5, 3]), T / 2, T / 10], atol=1e-3
    )
    assert_allclose(sample._curve(field, sample.distance[2, 1:, 0, 0], 2.0), sample.gamma[2, 1:], atol=1e-3)
    plt.switch_backend("agg")
    assert len(sample.plot(field)[1, 0].lines) == 8
    plt.close("all")


@pytest.mark.long
def test_the_product_sum_is_recovered_from_simulated_data(rng):
    sites, time = np.tile(rng.random((40, 2)), (30, 1)), np.arange(30.0).repeat(40)
    space, in_time = np.exp(-8 * cdist(sites, sites)), np.exp(-0.7 * np.abs(time[:, None] - time))
    root, found = np.linalg.cholesky(2 * space * in_time + space + in_time / 2), []
    for values in rng.standard_normal((16, 1200)) @ root.T:
        sample = cf.space_time_variogram(sites, values, time=time)
        field = cf.fit_product_sum(sample, cf.Exponential(), cf.Exponential())
        main = field.parts[0]
        found.append(
            [main.space.decay, main.time.correlation.decay, *np.ravel([main.T, main.T_space, main.T_time])]
        )
    mean, errors = np.mean(found, axis=0), stats.sem(found)
    assert (abs(mean - [8, 0.7, 2, 1, 0.5]) < 4 * errors).all()
    # The estimates are precise enough to tell each part from none.
    assert (mean > 3 * errors).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: cf.Gneiting(cf.Spherical()), "every dimension"),
        (lambda: cf.Gneiting(interaction=1.2), "valid range"),
        (lambda: cf.Process(cf.CressieHuang(1, 1, 1), 1).covariance(SITES), "needs times"),
        (lambda: cf.ProductSum(cf.AR1(), cf.Matern()), "in space and then"),
        (lambda: cf.space_time_variogram(SITES, TIMES), "give time="),
        (lambda: cf.space_time_variogram(SITES, TIMES, time=[1, 1, 1]), "two or more times"),
        (
            lambda: cf.fit_product_sum(cf.variogram(SITES, TIMES), cf.Matern(), cf.Matern()),
            "space_time_variogram",
        ),
        (lambda: cf.fit_lmc(cf.variogram(SITES, TIMES, cutoff=2), cf.Gneiting()), "distance alone"),
    ],
)
def test_slips_are_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
