"""The slice steps that users put in their own samplers."""

import math

import numpy as np
import pytest
from scipy import stats

from cofield import priors
from cofield.inference.steps import elliptical_slice, hyperrectangle_slice, prior_slice, stepping_out_slice


def chain(step, x, count=2000):
    draws, value = [], None
    for _ in range(count):
        x, value = step(x, value)
        draws.append(x)
    return np.array(draws)


def assert_mean(draws, expected):
    """Within four standard errors, from the effective sample size by Geyer's initial positive sequence."""
    centred, n = draws - np.mean(draws), len(draws)
    lagged = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * n)) ** 2)[:n] / (centred @ centred)
    pairs = lagged[: n // 2 * 2].reshape(-1, 2).sum(axis=1)
    effective = n / (2 * pairs[: np.argmax(pairs < 0)].sum() - 1)
    assert effective > 50
    assert abs(np.mean(draws) - expected) < 4 * np.std(draws) / math.sqrt(effective)


def assert_follows(draws, law):
    assert_mean(draws, law.mean())
    for level in (0.1, 0.5, 0.9):
        assert_mean(draws < law.ppf(level), level)


def assert_normal(draws, mean, covariance):
    for j in range(2):
        assert_follows(draws[:, j], stats.norm(mean[j], math.sqrt(covariance[j, j])))
    assert_mean(np.prod(draws - mean, axis=1), covariance[0, 1])


@pytest.mark.parametrize(("width", "max_steps"), [(1.0, 100), (50.0, 100), (1.5, 3)])
def test_stepping_out_samples_a_gamma_whatever_its_tuning(rng, width, max_steps):
    def log_density(x):
        return 2 * math.log(x) - x if x > 0 else math.nan

    draws = chain(lambda x, v: stepping_out_slice(log_density, x, rng, width, v, max_steps=max_steps), 1.0)
    assert_follows(draws, stats.gamma(3))


@pytest.mark.parametrize("step", [stepping_out_slice, hyperrectangle_slice])
def test_vector_steps_sample_a_correlated_normal(rng, step):
    covariance = np.array([[1, 1.8], [1.8, 9]])
    precision = np.linalg.inv(covariance)
    draws = chain(lambda x, v: step(lambda y: -y @ precision @ y / 2, x, rng, [5, 15], v), np.zeros(2), 1200)
    assert_normal(draws, np.zeros(2), covariance)


def test_elliptical_slice_samples_a_conjugate_posterior(rng):
    root, y = np.array([[1, 0], [0.8, 0.6]]), np.array([1.5, -0.5])

    def step(x, value):
        return elliptical_slice(lambda z: -(z - y) @ (z - y) / 2, x, root @ rng.normal(size=2), rng, value)

    covariance = np.linalg.inv(np.linalg.inv(root @ root.T) + np.eye(2))
    assert_normal(chain(step, np.zeros(2)), covariance @ y, covariance)


def test_prior_slice_samples_a_posterior_much_narrower_than_the_prior(rng):
    def step(x, value):
        return prior_slice(
            lambda rate: 400 * math.log(rate) - 100 * rate, x, priors.Gamma(2, 0.1), rng, value
        )

    assert_follows(chain(step, 4.0, 600), stats.gamma(402, scale=1 / 100.1))


def test_prior_slice_mixes_discrete_and_continuous_entries(rng):
    grid, masses = np.array([0.0, 1, 2]), np.array([0.2, 0.5, 0.3])
    both = [priors.Discrete(grid, masses), priors.Normal(0, 1)]
    draws = chain(lambda x, v: prior_slice(lambda y: -((y[0] - y[1]) ** 2), x, both, rng, v), [1, 0])
    posterior = masses * stats.norm(0, math.sqrt(1.5)).pdf(grid)
    for value, mass in zip(grid, posterior / posterior.sum(), strict=True):
        assert_mean(draws[:, 0] == value, mass)


def test_prior_slice_takes_a_matrix_prior(rng):
    y, prior = np.array([1.0, 2.0]), priors.InverseWishart(9, 6 * np.eye(2))

    def log_likelihood(T):
        return -(np.linalg.slogdet(T)[1] + y @ np.linalg.solve(T, y)) / 2

    draws = chain(lambda x, v: prior_slice(log_likelihood, x, prior, rng, v), np.eye(2), 400)
    expected = (6 * np.eye(2) + np.outer(y, y)) / 7
    for i, j in [(0, 0), (0, 1), (1, 1)]:
        assert_mean(draws[:, i, j], expected[i, j])


STEPS = [
    lambda f, x, rng, current: stepping_out_slice(f, x, rng, current=current),
    lambda f, x, rng, current: hyperrectangle_slice(f, x, rng, current=current),
    lambda f, x, rng, current: elliptical_slice(f, x, rng.normal(size=np.shape(x)), rng, current),
    lambda f, x, rng, current: prior_slice(f, x, priors.Normal(0, 1), rng, current),
]


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("x", [0.3, np.array([0.3, -0.2])])
def test_a_step_is_pure_and_returns_the_last_point_evaluated(step, x):
    seen, before = [], np.copy(x)

    def log_density(y):
        seen.append(y)
        return -5 * np.sum(np.square(y))

    point, value = step(log_density, x, np.random.default_rng(1), None)
    assert point is seen[-1]
    count = len(seen)
    again = step(log_density, x, np.random.default_rng(1), -5 * np.sum(np.square(x)))
    assert len(seen) == 2 * count - 1
    assert value == again[1] == log_density(point)
    assert np.array_equal(point, again[0])
    assert np.array_equal(x, before)


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("constant", [math.nan, -math.inf, math.inf, 0.0, 1e300])
def test_a_step_ends_on_any_density(rng, step, constant):
    point, value = step(lambda _: constant, 0.3, rng, None)
    assert math.isfinite(point)
    assert value == (-math.inf if math.isnan(constant) else constant)
    assert step(lambda _: math.nan, 0.3, rng, 0.0) == (0.3, 0.0)


def test_bad_arguments_are_refused(rng):
    with pytest.raises(ValueError, match="width"):
        stepping_out_slice(abs, 0.0, rng, width=0)
    with pytest.raises(ValueError, match="width"):
        hyperrectangle_slice(sum, np.zeros(2), rng, width=[1, 2, 3])
    with pytest.raises(ValueError, match="shape of x"):
        elliptical_slice(sum, np.zeros(2), np.zeros(3), rng)
    with pytest.raises(ValueError, match="support"):
        prior_slice(abs, -1.0, priors.Gamma(1, 1), rng)
    with pytest.raises(ValueError, match="cannot be drawn"):
        prior_slice(abs, 1.0, priors.Flat(), rng)
