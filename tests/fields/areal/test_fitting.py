"""Each field goes through a model with its default priors, and through a saved file."""

import numpy as np
import pandas as pd
import pytest
from areal_reference import SIGMA, awkward_graph, dense

import cofield as cf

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
            cf.MardiaMCAR(GRAPH, np.kron(np.linalg.solve(D, W), np.eye(2)), SIGMA[:2, :2] / D.sum(0)[:, None, None]),
            "poisson",
            ["beta"],
        ),
    ],
)
def test_a_fit_moves_its_parameters_and_survives_saving(field, family, names, rng, tmp_path):
    data = pd.DataFrame(rng.poisson(8, (GRAPH.n, 2)), columns=["a", "b"]).assign(id=GRAPH.ids)
    model = cf.Model(["a ~ 1", "b ~ 1"], data, field=field, location="id", family=family)
    fit = model.sample(draws=20, chains=1, seed=0, progress=False)
    fit.save(tmp_path / "fit.nc")
    loaded = cf.load(tmp_path / "fit.nc")
    assert repr(loaded.model) == repr(model)
    for name in names:
        assert fit.posterior[name].std("draw").max() > 0
        assert loaded.posterior[name].equals(fit.posterior[name])
