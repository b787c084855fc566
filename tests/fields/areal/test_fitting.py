"""Each field goes through a model with its default priors."""

import numpy as np
import pandas as pd
import pytest

import cofield as cf
from areal_reference import SIGMA, awkward_graph, dense

GRAPH = awkward_graph()
D, W = dense(GRAPH)


@pytest.mark.filterwarnings("ignore::cofield.ConvergenceWarning")
@pytest.mark.parametrize(
    ("field", "family", "names"),
    [
        (cf.MCAR(GRAPH, [1, None], islands="zero"), "poisson", ["rho", "Sigma"]),
        (cf.GMCAR(GRAPH, eta={(1, 0): (None, 0)}), "gaussian", ["rho", "tau", "eta"]),
        (cf.CoregionalizedMCAR(GRAPH), "poisson", ["Sigma", "B"]),
        (cf.BYM2(GRAPH, name="bym") + cf.Leroux(GRAPH, 0.5, Sigma=np.eye(2)), "gaussian", ["bym.rho"]),
        (
            cf.MardiaMCAR(
                GRAPH, np.kron(np.linalg.solve(D, W), np.eye(2)), SIGMA[:2, :2] / D.sum(0)[:, None, None]
            ),
            "poisson",
            ["beta"],
        ),
    ],
)
def test_a_fit_moves_every_parameter(field, family, names, rng):
    data = pd.DataFrame(rng.poisson(8, (GRAPH.n, 2)), columns=["a", "b"]).assign(id=GRAPH.ids)
    model = cf.Model(["a ~ 1", "b ~ 1"], data, field=field, location="id", family=family)
    posterior = model.sample(draws=20, chains=1, seed=0, progress=False).posterior
    for name in names:
        assert np.isfinite(posterior[name]).all() and posterior[name].std("draw").max() > 0


def fit_to(field, rng):
    data = pd.DataFrame(rng.normal(size=(GRAPH.n, 2)), columns=["a", "b"]).assign(id=GRAPH.ids)
    return cf.Model(["a ~ 1", "b ~ 1"], data, field=field, location="id").sample(3, 1, 0, progress=False)


def mean_correlation(covariance):
    mean = np.einsum("iaib->ab", covariance.reshape(GRAPH.n, 2, GRAPH.n, 2))
    return mean[0, 1] / np.sqrt(mean[0, 0] * mean[1, 1])


def test_the_marginal_correlation_of_a_gmcar_counts_both_links(rng):
    fit = fit_to(cf.GMCAR(GRAPH, rho=[0.95, 0.5], tau=[2, 10]), rng)
    own, lagged = fit.posterior["eta"].values[0, -1]
    link, first = own * np.eye(GRAPH.n) + lagged * W, np.linalg.inv(2 * (D - 0.95 * W))
    second = link @ first @ link + np.linalg.inv(10 * (D - 0.5 * W))
    expected = np.trace(link @ first) / np.sqrt(np.trace(first) * np.trace(second))
    assert fit.marginal_correlation().values[0, -1, 0, 1] == pytest.approx(expected)


def test_the_correlation_of_a_sum_weighs_its_parts_by_their_variances(rng):
    apart = np.array([[0.1, -0.08], [-0.08, 0.1]])
    fit = fit_to(cf.MCAR(GRAPH) + cf.Unstructured(GRAPH, Sigma=apart), rng)
    for draw in range(3):
        rho, Sigma = (fit.posterior[name].values[0, draw] for name in ("mcar.rho", "mcar.Sigma"))
        covariance = np.kron(np.linalg.inv(D - rho * W), Sigma) + np.kron(np.eye(GRAPH.n), apart)
        assert fit.correlation().values[0, draw, 0, 1] == pytest.approx(mean_correlation(covariance))


@pytest.mark.filterwarnings("error::UserWarning")
def test_weights_far_from_one_are_a_warning_only_where_islands_would_suffer(rng):
    faint = cf.Graph(GRAPH.W * 1e-4, GRAPH.ids)
    with pytest.warns(UserWarning, match="islands' effects are far smaller"):
        fit_to(cf.MCAR(faint, rho=1), rng)
    for field in (cf.MCAR(faint, rho=1, islands="zero"), cf.BYM2(faint, rho=0.5), cf.MCAR(GRAPH, rho=1)):
        fit_to(field, rng)


def test_an_area_held_at_zero_has_no_variance(rng):
    fit = fit_to(cf.GMCAR(GRAPH, rho=0.5, tau=1, eta=[0.3, 0], islands="zero"), rng)
    island = {"id": [GRAPH.ids[GRAPH.islands[0]]]}
    assert not fit.predict(island, kind="covariance").mean.to_numpy().any()
