"""The coordinates in which paths move loadings, and a standard deviation that may be near zero."""

import numpy as np
import pytest
from scipy import stats

import cofield as cf
from cofield.inference.mcmc._funnels import fit_funnels
from cofield.inference.mcmc._warp import Warp, fit_rates, fit_strengths
from finite_differences import differences
from gaussian_cases import GRAPH, table

#: The last two coordinates are loadings that follow the third and the first.
RATES = np.zeros((6, 6))
RATES[[4, 5], [2, 0]] = -0.4, 0.3
STRENGTHS = np.array([0, 0.3, 12, 1e5, 0, 0])
#: The widths of two coordinates depend on one sd.
FUNNELS = np.array([[0, 2, 3.0, 0.4], [5, 2, 1.5, -1.0]])
each_warp = pytest.mark.parametrize(
    "warp",
    [
        Warp(STRENGTHS),
        Warp(None, RATES),
        Warp(STRENGTHS, RATES),
        Warp(None, None, FUNNELS),
        Warp(STRENGTHS, RATES * (np.arange(6) == 2), FUNNELS),
    ],
)


@each_warp
def test_it_is_undone_to_rounding(warp, rng):
    for u in rng.normal(0, 3, (200, 6)):
        np.testing.assert_allclose(warp.backward(warp.forward(u)), u, atol=1e-9)


@each_warp
def test_a_density_and_its_gradient_are_carried_over(warp, rng):
    def carried(v):
        gain, gradient = warp.carry(u := warp.backward(v), -u)
        return gain - u @ u / 2, gradient

    v = warp.forward(u := rng.normal(size=6))
    steps = 1e-4 * warp.jacobian(u).diagonal()
    gradient, jacobian = differences(lambda v: carried(v)[0], v, steps), differences(warp.backward, v, steps)
    np.testing.assert_allclose(carried(v)[1], gradient, rtol=1e-4, atol=1e-9)
    np.testing.assert_allclose(jacobian @ warp.jacobian(u), np.eye(6), atol=1e-5)
    assert carried(v)[0] == pytest.approx(np.linalg.slogdet(jacobian)[1] - u @ u / 2, abs=1e-5)


@each_warp
def test_a_displacement_is_the_plain_one_at_first_and_has_its_gradient(warp, rng):
    origin, u, gradient = rng.normal(size=(3, 6))
    at_origin, at_u = (
        differences(lambda u: warp.displacement(u, origin)[0], x, np.full(6, 1e-5)) for x in (origin, u)
    )
    np.testing.assert_allclose(at_origin, np.eye(6), atol=1e-8)
    np.testing.assert_allclose(warp.displacement(u, origin)[1](gradient), gradient @ at_u, atol=1e-8)


def test_loadings_follow_the_coordinate_that_they_grow_with(rng):
    u = rng.normal([0, 0, 1, -2, 1], [0.5, 0.5, 0.1, 0.1, 0.1], (20_000, 5))
    u[:, 2:4] *= np.exp(-0.4 * u[:, 1:2])
    expected = np.zeros((5, 5))
    expected[2:4, 1] = -0.4
    rates = fit_rates(u.mean(axis=0), np.cov(u.T), [np.array([2, 3]), np.array([4])])
    np.testing.assert_allclose(rates, expected, rtol=0.1)


def test_only_an_sd_near_zero_is_warped_and_it_loses_its_tail(rng):
    shares = np.abs(rng.normal([0.14, 0.14, 0.5], 0.06, (5000, 3)))
    u = stats.norm.ppf(shares)
    strengths = fit_strengths(u, np.array([True, False, True]))
    assert list(strengths > 0) == [True, False, False]
    assert stats.skew(u[:, 0]) < -1 and abs(stats.skew(Warp(strengths).forward(u)[:, 0])) < 0.4


def pilot_of_funnels(rates, rng, count=400):
    """Two sds, then one coordinate for each row of rates on their Φ(u). Also the gradients in those."""
    sds = rng.normal(-0.6, 0.5, (count, 2))
    widths, white = np.exp(-stats.norm.cdf(sds) @ np.transpose(rates)), rng.normal(size=(count, len(rates)))
    slopes = -(white + rng.normal(0, 0.5, white.shape)) / widths
    return np.hstack([sds, 3 + widths * white]), np.hstack([0 * sds, slopes])


def test_each_funnel_is_found_with_its_sd_and_straightened(rng):
    visited, slopes = pilot_of_funnels([[0, 3.0], [0, 0], [2.0, 0], [-2.0, 0]], rng, 2000)
    funnels = fit_funnels(visited, slopes, np.arange(2), np.arange(2, 6))
    np.testing.assert_allclose(funnels, [[2, 1, 3.0, 3], [4, 0, 2.0, 3]], rtol=0.15)
    before, after = (
        stats.kurtosis(each[:, 2]) for each in (visited, Warp(None, None, funnels).forward(visited))
    )
    assert before > 1.5 and abs(after) < 0.5


def test_many_coordinates_seldom_show_a_funnel_by_chance(rng):
    pilots = (pilot_of_funnels(np.zeros((200, 2)), rng, 90) for _ in range(50))
    found = [fit_funnels(*pilot, np.arange(2), np.arange(2, 202)) is not None for pilot in pilots]
    assert np.mean(found) < 0.2


@pytest.mark.parametrize("distinct", [1, 6, 20])
def test_a_chain_that_seldom_moved_shows_no_funnel(distinct, rng):
    visited, slopes = (each.repeat(9, axis=0) for each in pilot_of_funnels([[3.0, 0]], rng, distinct))
    assert fit_funnels(visited, slopes, np.arange(2), np.array([2])) is None


@pytest.mark.parametrize(("centre", "spread"), [(0, 1e-3), (-4, 0.5)])
def test_an_sd_that_barely_changes_gives_no_rate_that_could_overflow(centre, spread, rng):
    visited, slopes = pilot_of_funnels([[3.0, 0]], rng)
    visited[:, 0] = centre + spread * visited[:, 0]
    assert fit_funnels(visited, slopes, np.arange(2), np.array([2])) is None


@pytest.mark.parametrize("prior", [None, cf.priors.Diagonal(), cf.priors.LKJ(2.0)], ids=repr)
def test_each_vanishing_coordinate_takes_a_variance_to_zero(prior):
    model = cf.Model(["a ~ 1", "b ~ 1"], table(8), field=cf.MCAR(GRAPH, Sigma=prior), location="area")
    space, found = model._compiled.problem.parameters, []
    for j in space.vanishing:
        values = space.named(space.constrain(-6.0 * np.eye(space.size)[j])[0])
        found += np.flatnonzero(np.append(values["Sigma"].diagonal(), values["noise"]) < 1e-12).tolist()
    assert sorted(found) == [0, 1, 2, 3]
