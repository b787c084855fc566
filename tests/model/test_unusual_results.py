"""Results of the less usual models, and what their pictures say."""

from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import cofield as cf

pytestmark = pytest.mark.filterwarnings("ignore::cofield.ConvergenceWarning")
QUIET = {"seed": 1, "progress": False}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((36, 5)), columns=["east", "north", "x", "a", "b"])
    table["expected"], table["f"], table["year"] = rng.uniform(5, 9, 36), ["p", "q"] * 18, [1, 2, 3] * 12
    table["date"] = pd.to_datetime((2000 + table.year).astype(str))
    return table.assign(cases=rng.poisson(table.expected) * (rng.random(36) < 0.6))


@pytest.fixture(scope="module")
def fit(data):
    return cf.Model("a ~ x * f", data, field=cf.RandomWalk(), time="date").approximate(50, **QUIET)


@pytest.mark.parametrize("family", ["zero_inflated_poisson", "zero_inflated_negative_binomial"])
def test_a_risk_counts_the_extra_zeros(data, family):
    fit = cf.Model("cases ~ offset(log(expected))", data, family=family).approximate(50, **QUIET)
    draws = (1 - fit.posterior["zero_probability"]) * np.exp(fit.posterior["beta"])
    np.testing.assert_allclose(fit.relative_risk().mean, draws.mean())
    np.testing.assert_allclose(fit.fitted().mean["cases"] / data.expected, draws.mean())


def test_a_correlation_under_a_space_time_kernel(data):
    field = cf.Separable(cf.Gneiting(cf.Exponential(3), 1, 1, 0.5, 0))
    model = cf.Model(
        ["a ~ 1", "b ~ 1"], data, field=field, location=["east", "north"], time="year", noise=0.05
    )
    fit = model.approximate(20, **QUIET)
    np.testing.assert_allclose(fit.component_covariance(), fit.posterior["T"])
    np.testing.assert_allclose(fit.correlation(), fit.marginal_correlation())


@pytest.mark.parametrize(
    ("at", "message"), [({"f": ["p", "q"]}, "one value of 'f'"), ({"x": 1}, "as values=")]
)
def test_an_effect_holds_each_other_covariate_at_one_value(fit, at, message):
    with pytest.raises(ValueError, match=message):
        fit.effect("x", [0, 1], at=at)


def test_pictures_say_that_they_are_approximate_and_have_legible_dates(fit):
    plt.switch_backend("agg")
    over_time = fit.plot_map(terms="field"), fit.predict(total=1, by="date").plot()
    for ax in (*over_time, fit.plot_effect("x")):
        assert ax.get_title().endswith("\napproximate fit")
    for ax in over_time:
        ax.figure.canvas.draw()
        boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
        assert all(left.x1 < right.x0 for left, right in pairwise(boxes))
    plt.close("all")
