"""Coordinates: their check, distinct sites, and the chordal embedding."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cofield as cf
from cofield.space._sites import as_sites, is_geographic, unique_sites

XY = np.array([[1.0, 2.0], [3.0, 5.0], [-4.0, 0.0]])


@pytest.mark.parametrize(
    "x", [XY.tolist(), XY.astype(np.int8), np.asfortranarray(XY), pd.DataFrame(XY).convert_dtypes()]
)
def test_forms_of_coordinates(x):
    sites = as_sites(x)
    assert sites.dtype == np.float64 and sites.flags.c_contiguous and np.array_equal(sites, XY)
    assert as_sites(XY[:, 0]).shape == (3, 1)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ([[0, 0], [np.inf, 1]], "rows 1 .*column 0"),
        (pd.DataFrame({"x": [1, 2], "y": pd.array([None, 1], dtype="Int64")}), "rows 0 .*column 'y'"),
        (np.ma.masked_equal(XY, 5), "rows 1"),
        (pd.DataFrame({"x": [1], "town": ["Leeds"]}), "'town' must be numbers"),
        (np.zeros((2, 4)), "1 to 3 columns"),
        ([[1, 2], [3]], "same number"),
        (XY * 1j, "real"),
        (None, "NoneType"),
    ],
)
def test_bad_coordinates(x, message):
    with pytest.raises((ValueError, TypeError), match=message):
        as_sites(x)


def test_geopandas():
    geopandas = pytest.importorskip("geopandas")
    points = geopandas.GeoSeries.from_xy(*XY.T, crs=4326)
    for form in (points, points.to_frame("where"), points.array):
        assert np.array_equal(as_sites(form), XY) and is_geographic(form)
    assert not is_geographic(points.to_crs(3857)) and not is_geographic(XY)
    np.testing.assert_allclose(cf.chordal(points.to_crs(3857)), cf.chordal(XY), atol=1e-8)
    with pytest.raises(ValueError, match="not a point in rows 0, 1, 2"):
        as_sites(points.to_crs(3857).buffer(1))


@given(st.lists(st.tuples(*[st.sampled_from([0.0, -0.0, 1.0, 1 + 2e-16, -3.0])] * 2), min_size=1))
def test_distinct_sites_come_in_first_seen_order(rows):
    distinct, index = unique_sites(rows)
    assert np.array_equal(distinct, list(dict.fromkeys(rows))) and np.array_equal(distinct[index], rows)


def test_chords_match_the_haversine_formula(rng):
    ends = rng.uniform([-180, -90], [360, 90], (2, 200, 2))
    (lon0, lat0), (lon1, lat1) = np.radians(ends).transpose(0, 2, 1)
    haversine = np.sin((lat1 - lat0) / 2) ** 2 + np.cos(lat0) * np.cos(lat1) * np.sin((lon1 - lon0) / 2) ** 2
    chords = np.linalg.norm(cf.chordal(ends[0]) - cf.chordal(ends[1]), axis=1)
    np.testing.assert_allclose(chords, 2 * 6371.0088 * np.sqrt(haversine), rtol=1e-10)


def test_one_place_is_one_point():
    lonlat = [[180, 10], [-180, 10], [350, 0], [-10, 0], [0, 90], [77, 90]]
    assert unique_sites(cf.chordal(lonlat))[1].tolist() == [0, 0, 1, 1, 2, 2]


def test_two_radii_and_refusals():
    axes = cf.chordal([[0, 0], [90, 0], [0, 90]], radius=(3, 2))
    np.testing.assert_allclose(axes, np.diag([3, 3, 2]), atol=1e-15)
    with pytest.raises(ValueError, match=r"rows 1 .*longitude first"):
        cf.chordal([[0, 0], [40, -105]])
    with pytest.raises(ValueError, match="radius"):
        cf.chordal(XY, radius=0)
