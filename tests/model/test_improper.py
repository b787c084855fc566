"""Data that leave the posterior improper are named, and their proper neighbours are fitted."""

import numpy as np
import pytest

import cofield as cf
from model_cases import graph, model, quick, table

FLAT = {"beta": cf.priors.Flat()}


def fixed(data, formula, family, priors=FLAT, **options):
    field = cf.CAR(graph(), rho=0.5, tau=4.0)
    return model("areal", data, formula, field=field, family=family, priors=priors, **options)


@pytest.mark.parametrize(
    ("family", "formula", "response", "named"),
    [
        ("poisson", "n ~ 1", "0 * n", "Intercept"),
        ("negative_binomial", "n ~ x + soil", "n * (soil != 'sand')", r"\['soil\[T.sand\]'\]"),
        ("binomial", "n ~ x", "1 * (x > 0.2)", "'x'"),
        ("probit", "n ~ 1", "0 * n + 1", "Intercept"),
    ],
)
def test_flat_coefficients_that_the_data_do_not_bound_are_refused(family, formula, response, named):
    data = table().assign(n=table().eval(response, engine="python"))
    with pytest.raises(ValueError, match=f"no bound on .*{named}.*Normal prior"):
        quick(fixed(data, formula, family))
    assert (
        np.abs(quick(fixed(data, formula, family, {"beta": cf.priors.Normal(0, 1)})).posterior.beta).max() < 8
    )


def test_one_response_against_the_rest_bounds_them():
    data = table().sort_values("x").assign(one=[0] * 10 + [1] + [0] * 13, mixed=[0] * 11 + [1, 0] + [1] * 11)
    for formula, family in [("one ~ x", "poisson"), ("mixed ~ x", "binomial")]:
        assert np.isfinite(quick(fixed(data, formula, family)).posterior.beta).all()


def test_an_outcome_that_is_wholly_missing_needs_a_proper_prior():
    arguments = "areal", table().assign(z=np.nan), ["y ~ 1", "z ~ 1"]
    with pytest.raises(ValueError, match=r"observed for \['z:Intercept'\].*Normal prior"):
        model(*arguments, field=cf.MCAR(graph()), priors=FLAT)
    with pytest.raises(ValueError, match=r"observed for \['z:Intercept'\].*no maximum"):
        model(*arguments, field=cf.MCAR(graph())).maximize()


def test_a_response_with_no_scatter_gives_a_warning():
    with pytest.warns(UserWarning, match="fits y exactly"):
        quick(fixed(table().assign(y=3.0), "y ~ x", "gaussian", noise=cf.priors.InverseGamma(2, 1)))
