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
