"""Co-kriging against its dense formulas."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import cofield as cf
from kriging_cases import (
    FIELD,
    NOISE,
    T,
    assert_draws_follow,
    assert_matches,
    assert_same,
    covariance,
    heterotopic,
    textbook,
)


@pytest.mark.parametrize("mean", [None, [3.0, -1.0]])
@pytest.mark.parametrize(
    ("noise", "matrix"), [(0, 0), (0.3, 0.3 * np.eye(2)), ([0, 0.2], np.diag([0, 0.2])), (NOISE, NOISE)]
)
def test_simple_and_ordinary(rng, mean, noise, matrix):
    problem = heterotopic(rng)
    assert_matches(cf.cokrige(FIELD, *problem, mean, noise), textbook(covariance, *problem, mean, matrix))


def test_universal(rng):
    sites, values, new = heterotopic(rng)
    height, new_height = rng.normal(size=len(sites)), rng.normal(size=len(new))
    regressors = [
        np.column_stack([x**0, x, y, x * x, x * y, y * y, z])
        for (x, y), z in [(sites.T, height), (new.T, new_height)]
    ]
    result = cf.cokrige(FIELD, sites, values, new, trend=2, covariates=height, new_covariates=new_height)
    assert_matches(result, textbook(covariance, sites, values, new, regressors=regressors))
    whole_design = cf.cokrige(
        FIELD, sites, values, new, covariates=regressors[0], new_covariates=regressors[1]
    )
    assert_same(whole_design, result)


def test_each_variable_may_have_its_own_mean(rng):
    sites, values, new = heterotopic(rng)
    field = cf.Separable(cf.Exponential(decay=3.0), T=np.eye(2))
    alone = cf.Process(cf.Exponential(decay=3.0), variance=1.0)
    both = cf.cokrige(field, sites, values, new, [2.0, None], covariates={1: sites}, new_covariates={1: new})
    first = cf.cokrige(alone, sites, values[:, 0], new, mean=2.0)
    second = cf.cokrige(alone, sites, values[:, 1], new, trend=1)
    np.testing.assert_allclose(both.mean, np.hstack([first.mean, second.mean]))
    np.testing.assert_allclose(both.variance, np.hstack([first.variance, second.variance]), atol=1e-12)


@pytest.mark.parametrize("mean", [None, [3.0, -1.0]])
def test_collocated_values_serve_their_own_site_only(rng, mean):
    sites, values, new = heterotopic(rng)
    collocated = np.column_stack([np.full(5, np.nan), [0.3, -2, np.nan, 1, 0]])
    if mean:
        values[:, 1] = np.nan
    result = cf.cokrige(FIELD, sites, values, new, mean, NOISE, collocated=collocated)
    for i, site in enumerate(new):
        more = np.vstack([sites, site]), np.vstack([values, collocated[i]])
        expected = textbook(covariance, *more, site[None], mean, NOISE)
        np.testing.assert_allclose(result.mean[i], expected[0][0])
        np.testing.assert_allclose(result.covariance[i], expected[1][0, :, 0])


@pytest.mark.parametrize(
    ("count", "options"), [(1, {}), (6, {"mean": [3.0, -1.0]}), (8, {"trend": 1, "noise": NOISE})]
)
def test_local_neighbourhoods(rng, count, options):
    sites, values, new = heterotopic(rng, n=600, m=60)
    values[:, 1] *= 10
    result = cf.cokrige(FIELD, sites, values, new, neighbours=count, **options)
    for i, site in enumerate(new[::5]):
        distance = np.where(np.isnan(values), np.inf, cdist(sites, site[None]))
        near = distance <= np.sort(distance, axis=0)[count - 1]
        rows, extra = near.any(axis=1), dict(options)
        if extra.pop("trend", 0):
            extra["regressors"] = [np.insert(x, 0, 1, axis=1) for x in (sites[rows], site[None])]
        expected = textbook(
            covariance, sites[rows], np.where(near, values, np.nan)[rows], site[None], **extra
        )
        np.testing.assert_allclose(result.mean[5 * i], expected[0][0], atol=1e-8)
        np.testing.assert_allclose(result.covariance[5 * i], expected[1][0, :, 0], atol=1e-8)


@pytest.mark.parametrize("neighbours", [None, 7])
@pytest.mark.parametrize("mean", [None, [0.0, 5.0]])
def test_a_field_of_rank_one_is_one_variable(rng, mean, neighbours):
    sites, first, new = rng.random((20, 2)), rng.normal(size=20), rng.random((4, 2))
    field = cf.Separable(cf.Exponential(decay=3.0), T=[[1, 2], [2, 4]])
    both = cf.cokrige(field, sites, np.column_stack([first, 2 * first + 5]), new, mean, neighbours=neighbours)
    process = cf.Process(cf.Exponential(decay=3.0), variance=1.0)
    one = cf.cokrige(process, sites, first, new, mean and 0.0, neighbours=neighbours)
    np.testing.assert_allclose(both.mean, one.mean * [1, 2] + [0, 5])
    np.testing.assert_allclose(both.covariance, one.covariance * [[1, 2], [2, 4]])
    with pytest.raises(ValueError, match="too low a rank"):
        cf.cokrige(field, sites, rng.normal(size=(20, 2)), new, mean, neighbours=neighbours)


def test_repeated_sites_share_one_value(rng):
    sites, values, new = heterotopic(rng)
    twice, copied = np.vstack([sites, sites[:2]]), np.vstack([values, values[:2]])
    assert_same(cf.cokrige(FIELD, twice, copied, new), cf.cokrige(FIELD, sites, values, new))
    copied[-1] += 1
    with pytest.raises(ValueError, match=r"rows 1, 25 .* noise="):
        cf.cokrige(FIELD, twice, copied, new)
    assert_matches(
        cf.cokrige(FIELD, twice, copied, new, None, NOISE),
        textbook(covariance, twice, copied, new, None, NOISE),
    )


def test_a_very_smooth_field_works_or_names_the_sites(rng):
    field, sites = cf.Process(cf.Gaussian(decay=1.0), variance=1.0), np.linspace(0, 1, 60)
    result = cf.cokrige(field, sites, np.sin(sites), [0.123, 0.77])
    np.testing.assert_allclose(result.mean[:, 0], np.sin([0.123, 0.77]), atol=1e-6)
    assert (result.variance >= 0).all()
    with pytest.raises(ValueError, match=r"rows 2, 3 .*Nugget"):
        cf.cokrige(field, [0, 1, 2, 2 + 1e-10], [0, 1, 0, 1], [0.5])


def test_one_observation_is_enough():
    result = cf.cokrige(cf.Process(cf.Exponential(decay=1.0), variance=2.0), [0.0], [7.0], [1.0])
    np.testing.assert_allclose([result.mean.item(), result.variance.item()], [7, 4 * (1 - np.exp(-1))])


@pytest.mark.parametrize("neighbours", [None, 8])
def test_units_and_offsets_do_not_matter(rng, neighbours):
    sites, values, new = heterotopic(rng)
    units = np.array([1e-6, 1e6])
    plain = cf.cokrige(
        cf.Separable(cf.Exponential(3.0), T=T), sites, values, new, trend=1, neighbours=neighbours
    )
    field = cf.Separable(cf.Exponential(3e-3), T=T * np.outer(units, units))
    metres = cf.cokrige(
        field, 1e3 * sites + 5e6, values * units, 1e3 * new + 5e6, trend=1, neighbours=neighbours
    )
    np.testing.assert_allclose(metres.mean / units, plain.mean, atol=1e-8)
    np.testing.assert_allclose(metres.variance / units**2, plain.variance, atol=1e-8)


@pytest.mark.parametrize(("mean", "noise"), [(None, NOISE), ([3.0, -1.0], 0)])
def test_conditional_simulation(rng, mean, noise):
    problem = heterotopic(rng)
    result = cf.cokrige(FIELD, *problem, mean, noise)
    assert_draws_follow(result.sample(2000, rng), *textbook(covariance, *problem, mean, noise))
    np.testing.assert_array_equal(
        result.sample(rng=1), pickle.loads(pickle.dumps(result)).sample(1, rng=1)[0]
    )


def test_local_collocated_draws_have_the_stated_errors(rng):
    collocated = np.column_stack([np.full(5, np.nan), rng.normal(size=5)])
    result = cf.cokrige(FIELD, *heterotopic(rng), noise=NOISE, neighbours=4, collocated=collocated)
    draws = result.sample(2000, rng)
    for i in range(5):
        assert_draws_follow(draws[:, i], result.mean[i], result.covariance[i])


@pytest.mark.parametrize("neighbours", [None, 2])
def test_an_executor_changes_nothing(rng, neighbours):
    problem = heterotopic(rng, m=8500)
    with ThreadPoolExecutor(2) as pool:
        pooled = cf.cokrige(FIELD, *problem, neighbours=neighbours, executor=pool)
    assert_same(pooled, cf.cokrige(FIELD, *problem, neighbours=neighbours), atol=0)


@pytest.mark.long
@pytest.mark.parametrize("neighbours", [None, 3])
def test_a_dask_client_changes_nothing(rng, neighbours):
    distributed = pytest.importorskip("distributed")
    problem = heterotopic(rng, m=20_000)
    with distributed.Client(n_workers=2, host="127.0.0.1", dashboard_address=None) as client:
        remote = cf.cokrige(FIELD, *problem, neighbours=neighbours, executor=client)
    assert_same(remote, cf.cokrige(FIELD, *problem, neighbours=neighbours), atol=0)


@pytest.mark.parametrize("m", [40_000, pytest.param(1_000_000, marks=pytest.mark.long)])
def test_memory_beyond_the_result_is_bounded(rng, m):
    problem = heterotopic(rng, n=60, m=m)
    tracemalloc.start()
    cf.cokrige(FIELD, *problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40e6 + 120 * m
