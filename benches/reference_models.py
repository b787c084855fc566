"""The models that have reference results, shared by the benchmarks and the tests.

Each takes the folder that holds data/ and reference/. The Valencian and Spanish graphs are real and their
counts simulated; they are published in the R packages INLAMSM and bigDM. Meuse is in sp, and Baltimore and
the North Carolina counts in spData.
"""

import numpy as np
import pandas as pd

import cofield as cf
from cofield.priors import Flat, InverseGamma, InverseWishart, Normal, Uniform


def disease_data(folder, name):
    """The graph without islands, and observed and expected counts in its order."""
    if name == "sids":
        data, graph = (
            pd.read_csv(folder / "data/nc_sids/sids.csv"),
            cf.Graph.read(folder / "data/nc_sids/ncCR85.gal"),
        )
        observed, births = (
            data.set_index("id").loc[graph.ids, [f"{stem}74", f"{stem}79"]].to_numpy()
            for stem in ("sid", "bir")
        )
        return graph, observed, births * observed.sum(axis=0) / births.sum(axis=0)
    graph = cf.Graph.read(folder / f"data/{name}/municipalities.gal").without_islands()
    data = pd.read_csv(folder / f"data/{name}/simulated_counts.csv").set_index("id").loc[graph.ids]
    return graph, data.filter(like="_obs").to_numpy(), data.filter(like="_exp").to_numpy()


def disease_map(graph, observed, expected):
    p = observed.shape[1]
    data = (
        {"id": graph.ids}
        | {f"y{j}": observed[:, j] for j in range(p)}
        | {f"e{j}": expected[:, j] for j in range(p)}
    )
    return cf.Model(
        [f"y{j} ~ 1 + offset(log(e{j}))" for j in range(p)],
        data,
        field=cf.MCAR(graph, rho=Uniform(0, 1), Sigma=InverseWishart(p + 2, 0.2 * np.eye(p))),
        location="id",
        family="poisson",
        priors={"beta": Normal(0, 10)},
    )


def meuse(folder):
    return cf.Model(
        ["log_zinc ~ sqrt_dist", "log_lead ~ sqrt_dist"],
        pd.read_csv(folder / "reference/spbayes_meuse_lmc/input.csv"),
        field=cf.LMC(cf.Exponential(decay=Uniform(0.75, 30)), T=InverseWishart(3, 0.1 * np.eye(2))),
        location=["x_km", "y_km"],
        priors={"beta": Flat(), "noise": InverseGamma(2, 0.02)},
    )


def baltimore(folder):
    return cf.Model(
        "log_price ~ age_std + sqft_std",
        pd.read_csv(folder / "reference/spbayes_baltimore_svc/input.csv"),
        varying="1 + age_std + sqft_std",
        field=cf.LMC(cf.Exponential(decay=Uniform(0.03, 1)), T=InverseWishart(4, 0.05 * np.eye(3))),
        location=["x", "y"],
        priors={"beta": Flat(), "noise": InverseGamma(2, 0.05)},
    )
