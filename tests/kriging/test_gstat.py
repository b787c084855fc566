"""Every result of gstat 2.1 on the Swiss Jura data."""

import json
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import cofield as cf

METALS = ["Cd", "Ni", "Zn"]


@pytest.fixture(scope="module")
def folder(shared):
    return shared / "reference" / "gstat_jura"


def read(folder, heterotopic):
    data = pd.read_csv(folder / "input.csv")
    data.loc[data["set"] == "val", ["Cd"] if heterotopic else METALS] = np.nan
    return json.loads((folder / "case.json").read_text()), data


@pytest.mark.parametrize("kind", ["simple", "ordinary", "heterotopic"])
def test_cokriging(folder, kind):
    case, data = read(folder, kind == "heterotopic")
    model, expected = case["model"], pd.read_csv(folder / f"cokriging_{kind}.csv")
    field = (
        cf.Nugget(T=model["nugget"])
        + cf.Separable(cf.Exponential(decay=1 / model["exponential_range"]), T=model["exponential_sill"])
        + cf.Separable(cf.Spherical(range=model["spherical_range"]), T=model["spherical_sill"])
    )
    mean = model["simple_means"] if kind == "simple" else None
    ours = cf.cokrige(field, data[["x", "y"]], data[METALS], expected[["x", "y"]], mean).to_dataframe()
    columns = {f"mean_{a}": f"{a}_pred" for a in METALS} | {f"variance_{a}": f"{a}_var" for a in METALS}
    columns |= {f"covariance_{a}_{b}": f"cov_{a}_{b}" for a, b in combinations(METALS, 2)}
    np.testing.assert_allclose(ours[list(columns)], expected[list(columns.values())], rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    "name", ["variogram", "pseudo_cross_variogram", "pseudo_cross_variogram_heterotopic"]
)
def test_variograms(folder, name):
    case, data = read(folder, "heterotopic" in name)
    edges, pseudo = case["variograms"]["boundaries"], "pseudo" in name
    ours = cf.variogram(data[["x", "y"]], data[METALS], edges, pseudo=pseudo).to_dataframe()
    expected = pd.read_csv(folder / f"{name}.csv").rename(columns={"var1": "first", "var2": "second"})
    both = expected.merge(ours, how="left", on=["first", "second", "lower", "upper"], suffixes=("_gstat", ""))
    # gstat counts each pair of sites twice in a cross-variogram.
    assert (both["count"] * np.where(pseudo | (both["first"] == both["second"]), 1, 2) == both["np"]).all()
    np.testing.assert_allclose(both[["distance", "gamma"]], both[["dist", "gamma_gstat"]], rtol=0, atol=1e-8)
