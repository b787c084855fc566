"""Kriging's cross-validation against predicting again."""

import numpy as np
import pytest

import cofield as cf
from kriging_cases import FIELD, NOISE, assert_same, covariance, heterotopic, textbook


def with_repeats(rng):
    sites, values, _ = heterotopic(rng, n=14)
    sites[[12, 13]] = sites[[0, 3]]
    return sites, values


@pytest.mark.parametrize("neighbours", [None, 100])
@pytest.mark.parametrize("mean", [None, [3.0, -1.0]])
@pytest.mark.parametrize("by", ["site", "value"])
def test_it_equals_predicting_again_without_each_value(rng, by, mean, neighbours):
    sites, values = with_repeats(rng)
    result = cf.leave_one_out(FIELD, sites, values, mean, NOISE, by=by, neighbours=neighbours)
    rows = np.arange(len(sites))

    def measured(first, second):
        first, second = first.ravel(), second.ravel()
        return covariance(sites[first], sites[second]) + np.kron(first[:, None] == second, NOISE)

    for i, j in np.argwhere(~np.isnan(values)):
        others = values.copy()
        others[(sites == sites[i]).all(axis=1) if by == "site" else (i, j)] = np.nan
        prediction, error = textbook(measured, rows, others, rows[[i]], mean)
        assert result.mean[i, j] == pytest.approx(prediction[0, j], abs=1e-9)
        assert result.variance[i, j] == pytest.approx(error[0, j, 0, j], abs=1e-9)
    np.testing.assert_array_equal(np.isnan(result.zscores), np.isnan(values))
    np.testing.assert_allclose(result.rmse, np.sqrt(np.nanmean((values - result.mean) ** 2, axis=0)))


def test_local_by_site(rng):
    sites, values = with_repeats(rng)
    result = cf.leave_one_out(FIELD, sites, values, noise=NOISE, neighbours=1)
    expected = cf.cokrige(FIELD, sites[1:12], values[1:12], sites[:1], noise=NOISE, neighbours=1)
    np.testing.assert_allclose(result.mean[0], expected.mean[0])
    np.testing.assert_allclose(result.covariance[0], expected.covariance[0] + NOISE)


def test_values_that_others_imply(rng):
    sites, values, _ = heterotopic(rng, n=14)
    twice = np.vstack([sites, sites[:1]]), np.vstack([values, values[:1]])
    once, by_site = cf.leave_one_out(FIELD, sites, values, trend=1), cf.leave_one_out(FIELD, *twice, trend=1)
    by_site.mean, by_site.covariance = by_site.mean[:-1], by_site.covariance[:-1]
    assert_same(by_site, once)
    by_value = cf.leave_one_out(FIELD, *twice, by="value")
    np.testing.assert_allclose(by_value.residuals[[0, -1]], 0, atol=1e-9)
    assert np.abs(by_value.zscores[[0, -1]]).max() < 1e-4


def test_a_value_that_the_mean_needs_is_named(rng):
    sites, values, _ = heterotopic(rng)
    values[1:, 1] = np.nan
    with pytest.raises(ValueError, match="without rows 0 "):
        cf.leave_one_out(FIELD, sites, values)


def test_it_prints_and_converts(rng):
    result = cf.leave_one_out(FIELD, *heterotopic(rng)[:2])
    assert f"{result.rmse[0]:.5g}" in repr(result)
    np.testing.assert_array_equal(result.to_dataframe()["zscore_1"], result.zscores[:, 1])
