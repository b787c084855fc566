"""Lung, oesophagus and larynx cancer in Minnesota's 87 counties, under seven multivariate CAR models.

The data are those of Jin, Banerjee and Carlin (2007), published with the third edition of Banerjee, Gelfand
and Carlin's book (github.com/sudiptobanerjee/BGC_2023). The folder minnesota/ holds three_cancers.csv and
counties.gal.
"""

import argparse
from pathlib import Path

import pandas as pd

import cofield as cf

CANCERS = ["lung", "oesophagus", "larynx"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="?", type=Path, default=Path("../shared/data"), help="holds minnesota/")
    parser.add_argument("--quick", action="store_true", help="a short run, too short to trust")
    options = parser.parse_args()

    data = pd.read_csv(options.data / "minnesota/three_cancers.csv")
    graph = cf.Graph.read(options.data / "minnesota/counties.gal")
    fields = {
        "independent": cf.MCAR(graph, Sigma=cf.priors.Diagonal()),
        "intrinsic": cf.MCAR(graph, rho=1),
        "separable": cf.MCAR(graph),
        "non-separable": cf.MCAR(graph, rho=[cf.priors.Uniform(0, 1)] * 3),
        "GMCAR": cf.GMCAR(graph),
        "coregionalized": cf.CoregionalizedMCAR(graph, structure="full"),
        "BYM2": cf.BYM2(graph),
    }
    formulas = [f"{cancer}_obs ~ 1 + offset(log({cancer}_exp))" for cancer in CANCERS]
    fits = {}
    for name, field in list(fields.items())[: 3 if options.quick else None]:
        model = cf.Model(formulas, data, field=field, location="id", family="poisson")
        fits[name] = model.sample(50 if options.quick else 1000, chains=2 if options.quick else 4, seed=1)

    table = cf.compare(fits, loo=False).assign(r_hat=[fit.summary()["r_hat"].max() for fit in fits.values()])
    print(table.round(2).to_string(), end="\n\n")
    best = fits[table["WAIC"].idxmin()]
    print(best.summary("marginal_correlation").round(2).to_string(), end="\n\n")
    exceedance = best.relative_risk().exceedance.set_axis(data["county"])
    print("The counties most likely to have a raised risk of lung cancer:")
    print(exceedance.nlargest(5, "lung_obs").round(2).to_string())


if __name__ == "__main__":
    main()
