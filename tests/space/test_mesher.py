"""Meshes built around sites and within boundaries."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cofield as cf

SQUARE = np.array([[0, 0], [4, 0], [4, 4], [0, 4.0]])
HOLE = np.array([[1, 1], [1, 2], [2, 2], [2, 1.0]])


def sides(mesh):
    corners = mesh.vertices[mesh.triangles]
    return np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)


def smallest_angle(mesh):
    a, b, c = np.sort(sides(mesh), axis=1).T
    return np.degrees(np.arccos((b**2 + c**2 - a**2) / (2 * b * c))).min()


def longest_side_at(mesh, sites):
    """The longest side of the cells that hold the sites."""
    used = mesh.interpolation(sites).astype(bool).astype(int)
    cells = mesh.interpolation(mesh.vertices[mesh.triangles].mean(axis=1)).astype(bool).astype(int)
    return sides(mesh)[((cells @ used.T) > mesh.dim).sum(axis=1) > 0].max(initial=0)


@given(
    seed=st.integers(0, 10**6),
    count=st.sampled_from([1, 2, 3, 30, 200]),
    height=st.sampled_from([0, 0.05, 1]),
    edge=st.floats(0.05, 2),
    ratio=st.floats(1, 5),
    margin=st.sampled_from([None, 0, 0.3, 1]),
    include_sites=st.booleans(),
)
def test_meshes_around_sites_keep_their_promises(seed, count, height, edge, ratio, margin, include_sites):
    rng = np.random.default_rng(seed)
    sites = rng.random((count, 2)) * [1, height]
    mesh = cf.Mesh.around(sites, (edge, ratio * edge), margin=margin, include_sites=include_sites)
    assert longest_side_at(mesh, rng.dirichlet(np.full(count, 0.02), 300) @ sites) <= edge
    assert longest_side_at(mesh, sites) <= edge and mesh.longest_edge <= ratio * edge
    assert smallest_angle(mesh) > 24.9
    # One piece with no hole, by Euler's formula.
    assert mesh.n - (mesh.stiffness().nnz - mesh.n) // 2 + len(mesh.triangles) == 1
    assert mesh.weights.min() > 0 and mesh.weights.sum() == pytest.approx(mesh.mass().sum())


def test_the_margin_is_coarser_and_as_wide_as_asked():
    mesh = cf.Mesh.around(SQUARE, 0.2, margin=2)
    assert np.ptp(mesh.vertices, axis=0) == pytest.approx([8, 8], abs=0.02)
    beyond = np.abs(mesh.vertices[mesh.triangles].mean(axis=1) - 2).max(axis=1) - 2
    assert np.median(sides(mesh)[beyond > 0.5]) > 1.8 * np.median(sides(mesh)[beyond < 0])


@pytest.mark.parametrize("dim", [1, 2])
def test_sites_become_the_first_vertices_and_near_duplicates_share_one(rng, dim):
    sites = rng.permutation(np.linspace(0, 1, 30))[:, None] + np.c_[np.zeros(30), rng.random(30)][:, :dim]
    for cutoff in (None, 0):
        mesh = cf.Mesh.around(
            np.vstack([sites, sites + 1e-13, sites]), 0.2, include_sites=True, cutoff=cutoff
        )
        assert np.array_equal(mesh.vertices[:30], sites) and sides(mesh).min() > 1e-3


def test_close_sites_are_kept_apart_on_request():
    sites = np.array([[0, 0], [1e-6, 0], [1, 1]])
    mesh = cf.Mesh.around(sites, 0.5, include_sites=True, cutoff=0)
    assert np.array_equal(mesh.vertices[:3], sites) and smallest_angle(mesh) > 24.9


@pytest.mark.parametrize("include_sites", [False, True])
def test_units_and_offsets_do_not_change_the_mesh(rng, include_sites):
    km, offset = rng.random((60, 2)) * 30, np.array([5e8, 4e9])
    small = cf.Mesh.around(km, 3, include_sites=include_sites)
    large = cf.Mesh.around(1000 * km + offset, 3000, include_sites=include_sites)
    assert np.array_equal(small.triangles, large.triangles)
    np.testing.assert_allclose((large.vertices - offset) / 1000, small.vertices, atol=1e-8)
    np.testing.assert_allclose(large.weights / 1e6, small.weights, rtol=1e-7)


def test_many_sites_and_a_budget_of_vertices(rng):
    sites = rng.normal(size=(100_000, 2)) * [3, 1]
    mesh = cf.Mesh.around(sites, n_vertices=5000)
    assert mesh.n == pytest.approx(5000, rel=0.05)
    np.testing.assert_allclose(mesh.interpolation(sites) @ mesh.vertices, sites, atol=1e-12)


def test_a_line(rng):
    x = rng.random(50)
    mesh = cf.Mesh.around(x, 0.02, margin=0.5)
    assert mesh.dim == 1 and longest_side_at(mesh, x) <= 0.02 < mesh.longest_edge <= 0.04
    assert mesh.weights.sum() == pytest.approx(np.ptp(x) + 1)
    assert cf.Mesh.around(x, n_vertices=200).n == pytest.approx(200, rel=0.05)


def test_a_boundary_with_a_hole():
    mesh = cf.Mesh.within(SQUARE, 0.3, holes=[HOLE])
    assert mesh.weights.sum() == pytest.approx(15) and mesh.longest_edge <= 0.3 and smallest_angle(mesh) >= 25
    assert mesh.interpolation(np.vstack([SQUARE, HOLE])).nnz == 8
    wide = cf.Mesh.within(SQUARE, 0.3, holes=[HOLE], margin=2)
    assert np.ptp(wide.vertices, axis=0) == pytest.approx([8, 8], abs=0.05) and wide.longest_edge > 0.5
    for each in (mesh, wide):
        with pytest.raises(ValueError, match="outside"):
            each.interpolation([[1.5, 1.5]])


@given(st.integers(0, 10**6), st.integers(4, 40), st.floats(0.08, 3))
def test_jagged_boundaries_are_followed_exactly(seed, count, edge):
    rng = np.random.default_rng(seed)
    angles, radii = (
        (np.arange(count) + 0.9 * rng.random(count)) * 2 * np.pi / count,
        rng.uniform(0.2, 1, count),
    )
    corners = radii[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    mesh = cf.Mesh.within(corners, edge)
    area = (radii * np.roll(radii, -1) * np.sin(np.roll(angles, -1) - angles)).sum() / 2
    assert mesh.weights.sum() == pytest.approx(area, rel=1e-10) and mesh.longest_edge <= edge
    assert mesh.interpolation(corners).nnz == count


def test_shapely_and_geopandas_boundaries():
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    assert cf.Mesh.within(shapely.Polygon(SQUARE, [HOLE]), 0.5) == cf.Mesh.within(SQUARE, 0.5, holes=[HOLE])
    parts = geopandas.GeoSeries([shapely.box(0, 0, 1, 1), shapely.box(1, 0, 2, 1), shapely.box(5, 5, 6, 7)])
    assert cf.Mesh.within(parts, 0.5).weights.sum() == pytest.approx(4)
    with pytest.warns(UserWarning, match="raw degrees"):
        cf.Mesh.within(parts.set_crs(4326), 0.5)


@pytest.mark.parametrize(
    ("boundary", "holes", "message"),
    [
        (SQUARE[[0, 2, 1, 3]], None, "crosses itself.*ends at"),
        (SQUARE, [HOLE + 2.5], "crosses itself or a hole"),
        (SQUARE, [HOLE + 9], "each hole inside"),
        (SQUARE, [HOLE - 1], r"touches itself or a hole at \(0, 0\)"),
        (SQUARE, HOLE, r"pass \[hole\]"),
        ([[0, 0], [1, 1], [2, 2]], None, "enclose an area"),
        (SQUARE[:2], None, "three or more"),
    ],
)
def test_bad_boundaries(boundary, holes, message):
    with pytest.raises(ValueError, match=message):
        cf.Mesh.within(boundary, 1, holes=holes)


@pytest.mark.parametrize(
    ("sites", "options", "message"),
    [
        (SQUARE * 1e5, {"max_edge": 0.1}, "above the limit.*units"),
        (SQUARE, {"max_edge": 1, "margin": 1e6}, "above the limit"),
        (SQUARE, {"max_edge": 0}, "positive"),
        (SQUARE, {"max_edge": np.nan}, "positive"),
        (SQUARE, {"max_edge": (2, 1)}, "inner ≤ outer"),
        (SQUARE, {"max_edge": 1, "n_vertices": 50}, "not both"),
        (SQUARE, {"margin": -1}, "margin"),
        (SQUARE, {"min_angle": 45}, "min_angle"),
        (SQUARE, {"cutoff": 0.1}, "include_sites"),
        (SQUARE[:1], {}, "give max_edge"),
        (np.eye(3), {}, "project"),
        ([[0, 0], [1, np.nan]], {}, "rows 1"),
    ],
)
def test_bad_requests(sites, options, message):
    with pytest.raises(ValueError, match=message):
        cf.Mesh.around(sites, **options)
