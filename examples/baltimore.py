"""House prices in Baltimore, with an intercept and effects of age and floor area that vary over the city.

    log price(s) = x(s)ᵀ (β + w(s)) + ε,    Cov(w(s), w(s')) = ρ(s − s') T

The data are Dubin's (1992), the `baltim` example inside the libpysal package, which `cofield[geo]` installs.
"""

import argparse
from pathlib import Path

import geopandas
import libpysal.examples

import cofield as cf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default=Path("output"), help="the folder for the maps")
    parser.add_argument("--quick", action="store_true", help="a short run on a few sales, too short to trust")
    options = parser.parse_args()

    sales = geopandas.read_file(Path(libpysal.examples.__file__).parent / "baltim/baltim.shp")
    sales = sales[:: 5 if options.quick else 1]
    run = {"draws": 50, "chains": 1, "thin": 1} if options.quick else {}
    # A rough field can pass for noise, so the prior keeps the noise away from zero.
    field, noise = cf.Separable(cf.Matern()), cf.priors.InverseGamma(2, 0.05)
    fits = {}
    for varying in ("1", "1 + AGE + SQFT"):
        model = cf.Model("log(PRICE) ~ AGE + SQFT", sales, varying=varying, field=field, noise=noise)
        fits[varying] = fit = model.sample(seed=1, **run)

    print(cf.compare(fits, loo=False).round(1).to_string(), end="\n\n")
    reported = ["beta", "variance_contribution", "correlation", "decay", "nu", "effective_range", "noise"]
    print(fit.summary(reported).round(3).to_string())
    options.output.mkdir(parents=True, exist_ok=True)
    for statistic in ("mean", "sd"):
        path = options.output / f"baltimore_{statistic}.png"
        fit.plot_map(statistic=statistic, resolution=20 if options.quick else 60)[0].figure.savefig(
            path, dpi=150
        )
        print(f"The coefficients' {statistic} is mapped in {path}")


if __name__ == "__main__":
    main()
