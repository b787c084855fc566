"""The tables and sites that kriging accepts or refuses."""

import numpy as np
import pandas as pd
import pytest

import cofield as cf
from kriging_cases import FIELD, T, assert_same, heterotopic

NAMES = ["côté <b>", "水"]


def test_frames_of_any_kind(rng):
    sites, values, new = heterotopic(rng)
    expected = cf.cokrige(FIELD, sites, values, new)
    frame = pd.DataFrame(values, columns=NAMES, index=[7] * len(values))
    targets = pd.DataFrame(new, columns=["east", "north"], index=list("abcba"))
    masked = np.ma.masked_equal(np.nan_to_num(values, nan=-999), -999)
    for given in (masked, values.tolist(), frame, frame.astype("Float64")):
        result = cf.cokrige(FIELD, cf.Locations(sites), given, targets)
        assert_same(result, expected, atol=0)
    table = result.to_dataframe()
    assert list(table.index) == list("abcba")
    np.testing.assert_array_equal(table[["east", "mean_水"]], np.column_stack([new[:, 0], result.mean[:, 1]]))
    assert "Ordinary co-kriging at 5 sites" in repr(result)
    assert "&lt;b&gt;" in result._repr_html_()


def test_polars_and_arrow(rng):
    polars = pytest.importorskip("polars")
    pytest.importorskip("pyarrow")
    sites, values, new = heterotopic(rng)
    expected = cf.cokrige(FIELD, sites, values, new)
    sites[6] = np.nan
    frames = [polars.DataFrame(each, NAMES, orient="row").fill_nan(None) for each in (sites, values, new)]
    assert_same(cf.cokrige(FIELD, *frames), expected)
    assert_same(
        cf.cokrige(FIELD, *(each.to_pandas(use_pyarrow_extension_array=True) for each in frames)), expected
    )


def test_named_columns_are_matched_by_name(rng):
    sites, values, new = heterotopic(rng)
    old, fresh, targets = (pd.DataFrame(each, columns=["u", "v"]) for each in (sites, new, new))
    measured = np.column_stack([np.full(5, np.nan), new[:, 0]])
    result = cf.cokrige(
        FIELD,
        old,
        pd.DataFrame(values, columns=NAMES),
        targets[["v", "u"]],
        noise=0.1,
        covariates=old,
        new_covariates=fresh[["v", "u"]],
        collocated=pd.Series(new[:, 0], name="水"),
    )
    assert_same(result, cf.cokrige(FIELD, sites, values, new, noise=0.1, trend=1, collocated=measured))


def test_what_no_value_needs_may_be_missing(rng):
    sites, values, new = heterotopic(rng)
    height = rng.normal(size=len(sites))
    options = {"covariates": {0: height}, "new_covariates": {0: new[:, 0]}}
    expected = cf.cokrige(FIELD, sites, values, new, **options)
    sites[6] = height[2:7] = np.nan
    assert_same(cf.cokrige(FIELD, sites, values, new, **options), expected)
    height[11] = np.inf
    with pytest.raises(ValueError, match=r"covariates are missing or infinite in rows 11 "):
        cf.cokrige(FIELD, sites, values, new, **options)
    sites[9, 1] = np.nan
    with pytest.raises(ValueError, match=r"rows 9 .*column 1"):
        cf.cokrige(FIELD, sites, values, new)


def across_the_date_line(rng):
    sites, values, new = heterotopic(rng)
    sites, new = ((each * 4 + [358, 220]) % 360 - 180 for each in (sites, new))
    return cf.Separable(cf.Exponential(decay=0.01), T=T), sites, values, new


@pytest.mark.parametrize("options", [{}, {"neighbours": 5}, {"trend": 2}])
def test_longitude_and_latitude(rng, options):
    field, sites, values, new = across_the_date_line(rng)
    result = cf.cokrige(field, sites, values, new, metric="chordal", **options)
    turned = cf.cokrige(field, sites - [90, 0], values, new - [90, 0], metric="chordal", **options)
    assert_same(result, turned, atol=1e-8)
    if "trend" not in options:
        assert_same(result, cf.cokrige(field, cf.chordal(sites), values, cf.chordal(new), **options))


def test_the_crs_chooses_the_metric(rng):
    geopandas = pytest.importorskip("geopandas")
    field, sites, values, new = across_the_date_line(rng)
    points, targets = (geopandas.GeoSeries.from_xy(*each.T, crs=4326) for each in (sites, new))
    expected = cf.cokrige(field, sites, values, new, metric="chordal")
    result = cf.cokrige(field, points, values, targets.to_crs(3832))
    assert_same(result, expected, atol=1e-6)
    assert result.to_geodataframe().geometry.geom_equals(targets.to_crs(3832)).all()
    assert expected.to_geodataframe().crs == 4326
    np.testing.assert_array_equal(
        cf.variogram(points, values).gamma, cf.variogram(sites, values, metric="chordal").gamma
    )
    with pytest.raises(ValueError, match="sites have no CRS"):
        cf.cokrige(field, sites, values, targets)


@pytest.mark.parametrize("neighbours", [None, 3])
def test_no_new_sites(rng, neighbours):
    result = cf.cokrige(FIELD, *heterotopic(rng)[:2], np.empty((0, 2)), neighbours=neighbours)
    assert result.covariance.shape == (0, 2, 2)
    assert "0 sites" in repr(result)


def test_too_many_values_are_refused_at_once(rng):
    with pytest.raises(ValueError, match=r"GB.*neighbours="):
        cf.cokrige(FIELD, rng.random((200_000, 2)), np.ones((200_000, 2)), [[0, 0]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"field": cf.Separable(cf.Exponential(), T=T)}, "no value for decay"),
        ({"field": cf.Exponential(1.0)}, "must be a field"),
        ({"values": np.ones((24, 3))}, "2 component"),
        ({"values": np.ones((2, 24))}, "24 sites but values has 2 rows"),
        ({"values": np.full((24, 2), np.nan)}, "no observation"),
        ({"values": np.full((24, 2), [1, np.inf])}, "infinite in rows 0, 1.*column 1"),
        ({"values": np.full((24, 2), [1, np.nan])}, "variable '1' has no value"),
        ({"values": np.full((24, 2), "a")}, "must be numbers"),
        ({"new_sites": [0.5, 0.5]}, "new_sites have 1 coordinate"),
        ({"new_sites": [[0.5, np.nan]]}, "new_sites.* rows 0"),
        ({"mean": [1, 2, 3]}, "mean must be"),
        ({"mean": np.nan}, "mean must be"),
        ({"mean": 0, "trend": 1}, "leave mean=None"),
        ({"noise": -1}, "noise must be positive"),
        ({"noise": [1, 2, 3]}, "noise must be a number"),
        ({"noise": cf.priors.Gamma(1, 1)}, "Model can estimate"),
        ({"covariates": np.arange(24)}, "new_covariates must have"),
        ({"new_covariates": np.arange(5)}, "new_covariates must have"),
        ({"covariates": np.arange(24)[:, None] * [1, 2]}, "collinear: 'covariate 0 .*'covariate 1"),
        ({"covariates": {"zinc": np.arange(24)}}, "keys 'zinc'"),
        ({"neighbours": 0}, "neighbours must be"),
        ({"neighbours": 2, "trend": 1}, "give more neighbours"),
        ({"collocated": np.ones(5)}, r"shape \(5, 2\)"),
        ({"collocated": np.ones((5, 2))}, "contradicts, in rows 0 "),
        ({"metric": "haversine"}, "metric must be"),
        ({"executor": 4}, "executor must be"),
    ],
)
def test_refusals(rng, changes, message):
    arguments = dict(zip(["sites", "values", "new_sites"], heterotopic(rng), strict=True), field=FIELD)
    with pytest.raises((ValueError, TypeError), match=message):
        cf.cokrige(**arguments | changes)


def test_labelled_means_are_matched_by_name(rng):
    sites, values, new = heterotopic(rng)
    frame = pd.DataFrame(values, columns=NAMES)
    expected = cf.cokrige(FIELD, sites, values, new, np.nanmean(values, axis=0))
    assert_same(cf.cokrige(FIELD, sites, frame, new, frame.mean()[::-1]), expected)
