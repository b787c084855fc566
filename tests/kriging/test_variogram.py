"""Sample variograms against sums over pairs, and the models fitted to them."""

from dataclasses import replace
from itertools import product

import matplotlib.figure
import numpy as np
import pytest
from scipy.spatial.distance import pdist

import cofield as cf
from kriging_cases import FIELD, NUGGET, T, heterotopic


@pytest.mark.parametrize("direction", [None, [1.0, 2.0]])
@pytest.mark.parametrize("pseudo", [False, True])
def test_it_equals_a_sum_over_listed_pairs(rng, pseudo, direction):
    # On a lattice many pairs lie exactly on the edge of a bin, and some sites repeat.
    sites, values = rng.integers(0, 40, (450, 2)).astype(float), rng.normal(1e6, 1, (450, 2))
    values[rng.random(values.shape) < 0.2] = np.nan
    result = cf.variogram(
        sites,
        values,
        [0, 1, 5, 13],
        pseudo=pseudo,
        **{"direction": direction, "tolerance": 30} if direction else {},
    )
    lag = sites[:, None] - sites
    distance = np.linalg.norm(lag, axis=2)
    along = True if direction is None else lag @ direction >= distance * np.sqrt(5 * 0.75)
    centred = values - np.nanmean(values, axis=0)
    steps, bins = centred[:, None] - centred, [distance == 0]
    bins += [(lower < distance) & (distance <= upper) for lower, upper in [(0, 1), (1, 5), (5, 13)]]
    for k, a, b in product(range(4), range(2), range(2)):
        if pseudo and a != b:
            terms, twice = (centred[:, None, a] - centred[:, b]) ** 2, False
        else:
            terms, twice = steps[..., a] * steps[..., b], direction is None or k == 0
            np.fill_diagonal(terms, np.nan)
        pairs = bins[k] & along & ~np.isnan(terms)
        assert result.count[k, a, b] * (1 + twice) == pairs.sum()
        if pairs.any():
            assert result.gamma[k, a, b] == pytest.approx(terms[pairs].mean() / 2, abs=1e-9)
            assert result.distance[k, a, b] == pytest.approx(distance[pairs].mean())


@pytest.mark.parametrize(
    ("count", "dimension", "bins"), [(31, 1, 4), (33, 2, 400), (4_200, 3, 15), (700, 2, 90)]
)
def test_any_number_of_sites_axes_and_bins(rng, count, dimension, bins):
    sites, values = rng.random((count, dimension)) ** 2, rng.standard_normal(count)
    distances, squares = pdist(sites), pdist(values[:, None], "sqeuclidean")
    results = []
    try:
        for threads in 1, 3:
            cf.set_threads(threads)
            results.append(cf.variogram(sites, values, bins))
    finally:
        cf.set_threads(None)
    result, index = results[0], np.searchsorted(results[0].upper, distances)
    pairs, lengths, totals = (np.bincount(index, each, bins)[:bins] for each in (None, distances, squares))
    np.testing.assert_array_equal(result.count.ravel(), pairs)
    np.testing.assert_allclose(np.nan_to_num(result.distance * result.count).ravel(), lengths, rtol=1e-11)
    np.testing.assert_allclose(np.nan_to_num(result.gamma * result.count).ravel(), totals / 2, 1e-10, 1e-13)
    np.testing.assert_array_equal(results[1].gamma, result.gamma)


def test_bins_may_be_empty_or_start_above_zero():
    result = cf.variogram([0, 1, 4], [0, 2, 6], [1, 2, 3.5])
    np.testing.assert_allclose(result.gamma.ravel(), [np.nan, 8])
    assert result.to_dataframe()["count"].tolist() == [1]
    assert "2 to 3.5" in repr(result)


@pytest.mark.parametrize(
    "options",
    [
        {"bins": 0},
        {"bins": [2, 1]},
        {"cutoff": -1},
        {"direction": 45},
        {"direction": [1, 0], "tolerance": 91},
    ],
)
def test_refusals(rng, options):
    with pytest.raises(ValueError, match=list(options)[-1]):
        cf.variogram(*heterotopic(rng)[:2], **options)


def exact(sample, stretch=1.0):
    """The sample with FIELD's own semivariances, its distances along y multiplied by `stretch`."""
    h = sample.distance * (1 if sample.direction is None else np.linalg.norm(sample.direction * [1, stretch]))
    sill = T + NUGGET
    level = np.add.outer(sill.diagonal(), sill.diagonal()) / 2 if sample.pseudo else sill
    return replace(sample, gamma=level - np.exp(-3 * h) * T - (h == 0) * NUGGET)


@pytest.mark.parametrize("pseudo", [False, True])
def test_a_fit_recovers_an_exact_model(rng, pseudo):
    sample = exact(cf.variogram(*heterotopic(rng, n=80)[:2], pseudo=pseudo))
    structure, nugget = cf.fit_lmc(sample, cf.Exponential()).parts
    assert structure.correlation.decay == pytest.approx(3, abs=1e-4)
    np.testing.assert_allclose([structure.T, nugget.T], [T, NUGGET], atol=1e-4)


def test_a_fit_recovers_anisotropy(rng):
    data = heterotopic(rng, n=80)[:2]
    samples = [exact(cf.variogram(*data, 6, direction=each), 2) for each in ([1, 0], [1, 1], [0, 1])]
    correlation = cf.Exponential(3.0, anisotropy=cf.Anisotropy(angle=0.0))
    assert cf.fit_lmc(samples, correlation).parameters["ratio"] == pytest.approx(0.5, abs=1e-4)
    with pytest.raises(ValueError, match="several directions"):
        cf.fit_lmc(cf.variogram(*data), correlation)


def test_a_fit_to_noise_is_the_best_valid_model(rng):
    sample = cf.variogram(rng.random((60, 2)), rng.normal(size=(60, 3)) * [1, 1e3, 1e-3], 8)
    correlations = [cf.Exponential(10.0), cf.Spherical(0.4)]
    sills = [part.T for part in cf.fit_lmc(sample, correlations).parts]
    h, sd = sample.distance[:, 0, 0], np.sqrt(sample.gamma.mean(axis=0).diagonal())
    shapes, units = [1 - each(h) for each in correlations] + [h**0], np.outer(sd, sd)
    weights = sample.count[:, 0, 0] / h**2
    residual = (np.einsum("kh,kab->hab", shapes, sills) - sample.gamma) / units
    # The problem is convex, so these conditions of Karush, Kuhn and Tucker prove the optimum.
    for shape, sill in zip(shapes, sills / units, strict=True):
        gradient = np.einsum("h,hab->ab", shape * weights / weights.sum(), residual)
        assert np.linalg.eigvalsh(sill)[0] > -1e-12
        assert np.linalg.eigvalsh(gradient)[0] > -1e-6
        assert abs(np.vdot(gradient, sill)) < 1e-6
    assert min(np.linalg.eigvalsh(sills / units)[:, 0]) < 1e-8


def test_a_fit_needs_pairs_for_every_entry(rng):
    sites, values, _ = heterotopic(rng)
    values[:12, 0] = values[12:, 1] = np.nan
    with pytest.raises(ValueError, match=r"0 × 1 has no pairs.*pseudo=True"):
        cf.fit_lmc(cf.variogram(sites, values), cf.Spherical())


@pytest.mark.parametrize("pseudo", [False, True])
def test_a_plot_shows_the_sample_and_the_field(rng, pseudo):
    sample = exact(cf.variogram(*heterotopic(rng, n=80)[:2], pseudo=pseudo))
    axes = sample.plot(FIELD, ax=matplotlib.figure.Figure().subplots(2, 2))
    h, gamma = axes[1, 0].collections[0].get_offsets()[-10:].T
    np.testing.assert_array_equal(gamma, sample.gamma[-10:, 1, 0])
    np.testing.assert_allclose(np.interp(h, *axes[1, 0].lines[0].get_data()), gamma, atol=1e-4)
    assert not axes[0, 1].get_visible()
