"""Zinc and lead on the Meuse's flood plain, under the four models of Gelfand and others (2004).

The models are separable, an LMC, an LMC whose variance is a power of the elevation, and an LMC whose
covariance matrix is a spatial Wishart process. They are compared by Gelfand and Ghosh's criterion, and on a
fifth of the sites that are held out. The data are Rikken and van Rijn's (1993), published in the R package
sp; the folder meuse/ holds meuse.csv. The Wishart process takes about ten minutes, and mixes slowly.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import cofield as cf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="?", type=Path, default=Path("../shared/data"), help="holds meuse/")
    parser.add_argument("--quick", action="store_true", help="a short run on a few sites, too short to trust")
    options = parser.parse_args()

    data = pd.read_csv(options.data / "meuse/meuse.csv")[:: 6 if options.quick else 1]
    data["height"] = data["elev"] / data["elev"].mean()
    held_out = data.sample(frac=0.2, random_state=0)
    correlations = [cf.Exponential(), cf.Exponential()]
    # As in the paper, the Wishart process has three degrees of freedom and a fixed, long range.
    slow = cf.Exponential(decay=12 / np.ptp(data["y"]))
    fields = {
        "1 separable": cf.Separable(cf.Exponential()),
        "2 LMC": cf.LMC(correlations),
        "3 power of elevation": cf.VaryingVariance(cf.LMC(correlations), "height", cf.priors.Uniform(-4, 4)),
        "4 Wishart process": cf.SpatialWishart(correlations, df=3, latent=slow),
    }
    run = {"draws": 20, "chains": 1, "warmup": 0, "thin": 1} if options.quick else {"draws": 500, "chains": 2}
    formulas, fits = ["log(zinc) ~ sqrt(dist)", "log(lead) ~ sqrt(dist)"], {}
    for name, field in fields.items():
        model = cf.Model(formulas, data.drop(held_out.index), field=field, location=["x", "y"])
        fits[name] = model.sample(seed=1, **run)

    table = cf.compare(fits, loo=False)[["G", "P", "D"]].join(
        cf.compare(fits, held_out).add_prefix("held-out ")
    )
    print(table.assign(r_hat=[fit.summary()["r_hat"].max() for fit in fits.values()]).round(2).to_string())
    print("\nEach metal's range in metres, under the LMC:")
    print(fits["2 LMC"].summary("effective_range").round().to_string())
    ratio = fits["2 LMC"].predict(held_out, "mean", combine={"log(zinc / lead)": [1, -1]}, threshold=1.0)
    print("", ratio, sep="\n")


if __name__ == "__main__":
    main()
