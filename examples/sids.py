"""Sudden infant deaths in North Carolina's 100 counties, 1974-78 and 1979-84: a bivariate disease map.

    deaths[i, j] ~ Poisson(expected[i, j] exp(β[j] + φ[i, j])),    φ ~ MCAR(ρ, Σ)

The data are the `sids2` example inside the libpysal package, which `cofield[geo]` installs.
"""

import argparse
from pathlib import Path

import geopandas
import libpysal.examples
import numpy as np

import cofield as cf


def build_model() -> cf.Model:
    folder = Path(libpysal.examples.__file__).parent / "sids2"
    counties = geopandas.read_file(folder / "sids2.shp").set_crs("EPSG:4267", allow_override=True)
    for period in ("74", "79"):
        births, deaths = counties[f"BIR{period}"], counties[f"SID{period}"]
        counties[f"E{period}"] = births * deaths.sum() / births.sum()
    field = cf.MCAR(
        cf.Graph.read(folder / "sids2.gal"),
        rho=cf.priors.Uniform(0, 1),
        Sigma=cf.priors.InverseWishart(4, 0.2 * np.eye(2)),
    )
    return cf.Model(
        ["SID74 ~ 1 + offset(log(E74))", "SID79 ~ 1 + offset(log(E79))"],
        counties,
        field=field,
        location="FIPSNO",
        family="poisson",
        priors={"beta": cf.priors.Normal(0, 10)},
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default=Path("output"), help="the folder for the map")
    parser.add_argument("--quick", action="store_true", help="a short run, too short to trust")
    options = parser.parse_args()

    model = build_model()
    print(model, end="\n\n")
    fit = model.sample(draws=200 if options.quick else 2000, chains=2 if options.quick else 4, seed=1)
    print(fit.summary().round(3).to_string())

    options.output.mkdir(parents=True, exist_ok=True)
    path = options.output / "sids.png"
    fit.plot_map()[0].figure.savefig(path, dpi=150)
    print(f"\nThe map of both relative risks is in {path}")


if __name__ == "__main__":
    main()
