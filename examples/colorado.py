"""Minimum and maximum temperatures in Colorado: Table 2 of Cressie and Zammit-Mangion (2015).

The afternoon's maximum is independent of the morning's minimum (Model 1), or depends on it at the same place
(Model 2), or on a shifted local average of it (Model 3). The data are Genton and Kleiber's residuals for
19 September 2004, published in the R package bicon (github.com/andrewzm/bicon). The folder colorado/ holds
temperatures.csv (lon, lat, tmin, tmax) and the mesh, as vertices.csv and triangles.csv.
"""

import argparse
import math
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.stats import multivariate_normal, norm

import cofield as cf
from cofield.priors import Custom, InverseGamma, LogNormal, Normal, SharedVariance, Uniform

INTERACTIONS = {
    1: None,
    2: cf.Pointwise(amplitude=Normal(0, 0.2)),
    3: cf.Bisquare(amplitude=Normal(0, 0.2), radius=LogNormal(1, 0.5), shift=Normal(0, 0.5)),
}
DENVER, FORT_COLLINS = np.array([-104.99, 39.74]), np.array([-105.08, 40.59])


def inverse_gamma_kernel(variance, shape, scale):
    return -(shape + 1) * math.log(variance) - scale / variance


def variance_prior(shape, rate, as_printed):
    """A Gamma prior on the precision. Table 2 comes from shapes one lower than the paper's Table 1 prints."""
    if as_printed:
        return InverseGamma(shape, rate)
    # The lower shape may be negative, and the prior is then improper.
    return Custom(partial(inverse_gamma_kernel, shape=shape - 1, scale=rate), lower=0)


def build(folder, number, as_printed=False, coarse=False):
    data = pd.read_csv(folder / "colorado/temperatures.csv")
    mesh = cf.Mesh.read(folder / "colorado/vertices.csv", folder / "colorado/triangles.csv")
    if coarse:
        mesh = cf.Mesh.around(data[["lon", "lat"]], n_vertices=100, margin=0)
    correlation = cf.Matern(decay=LogNormal(math.log(2), 1), nu=1.5)
    process = cf.Process(correlation, variance=variance_prior(0.8404, 2.6781, as_printed))
    field = cf.Conditional([process, process], {(1, 0): INTERACTIONS[number]}, mesh=mesh)
    noise = SharedVariance(variance_prior(1.7913, 1.1003, as_printed), correlation=Uniform(-1, 1))
    return cf.Model(["tmin ~ 0", "tmax ~ 0"], data, field=field, location=["lon", "lat"], noise=noise)


def parameters(fit):
    """The (chain, draw) array for each row of Table 2."""
    posterior = {name: draws.to_numpy() for name, draws in fit.posterior.items()}
    noise = posterior["noise"]
    rows = {"noise variance": noise[..., 0, 0], "noise correlation": noise[..., 0, 1] / noise[..., 0, 0]}
    for name in ("variance", "decay", "amplitude", "radius", "shift"):
        if name in posterior and posterior[name].ndim == 2:
            rows[name] = posterior[name]
        elif name in posterior:
            rows |= {f"{name} {k + 1}": posterior[name][..., k] for k in range(2)}
    return rows


def authors_dic(fit):
    """DIC given the field, as the authors compute it.

    They plug in the means of the error's precision and of the probit of its correlation, where
    `fit.criteria()` plugs in the mean of its covariance.
    """

    def deviance(errors, variance, correlation):
        covariance = variance * np.array([[1, correlation], [correlation, 1]])
        return -2 * multivariate_normal.logpdf(errors, cov=covariance).sum()

    observed, draws = fit.model.data[["tmin", "tmax"]].to_numpy(), parameters(fit)
    errors = observed - fit.posterior["field"].to_numpy().reshape(-1, *observed.shape)
    variance, correlation = draws["noise variance"].ravel(), draws["noise correlation"].ravel()
    mean = np.mean(list(map(deviance, errors, variance, correlation)))
    probit = norm.ppf((correlation + 1) / 2).mean()
    return 2 * mean - deviance(errors.mean(axis=0), 1 / np.mean(1 / variance), 2 * norm.cdf(probit) - 1)


def column(fit):
    quartiles = {name: np.quantile(draws, [0.5, 0.25, 0.75]) for name, draws in parameters(fit).items()}
    cells = {name: "{:.2f} [{:.2f}, {:.2f}]".format(*values) for name, values in quartiles.items()}
    return pd.Series(cells | {"DIC": f"{authors_dic(fit):.1f}"})


def draw(fit, draws):
    """The two temperature surfaces, and the interaction from Denver towards Fort Collins."""
    field, stations = fit.model.field, fit.model.data
    lon, lat = field.mesh.vertices.T
    surfaces = fit.predict(pd.DataFrame({"lon": lon, "lat": lat}), "field", draws=draws).mean.to_numpy()
    figure, axes = plt.subplots(1, 3, figsize=(14, 3.6), layout="constrained")
    for ax, surface, title in zip(axes, surfaces.T, ["Minimum", "Maximum"], strict=False):
        shades = ax.tripcolor(
            lon, lat, field.mesh.triangles, surface, shading="gouraud", cmap="RdBu_r", clim=(-10, 10)
        )
        ax.scatter(stations["lon"], stations["lat"], s=5, color="k")
        ax.set(title=f"{title} temperature, less its mean (°C)", aspect="equal")
    figure.colorbar(shades, ax=axes[:2])
    field.plot_interaction(
        fit.posterior, origin=DENVER, direction=FORT_COLLINS - DENVER, distance=4, ax=axes[2]
    )
    axes[2].set(title="Interaction: median and quartiles", xlabel="degrees from Denver towards Fort Collins")
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, default=Path("../shared/data"), help="holds colorado/")
    parser.add_argument(
        "--quick", action="store_true", help="Model 3 alone, on a coarse mesh, with few draws"
    )
    parser.add_argument("--as-printed", action="store_true", help="use the priors of the paper's Table 1")
    parser.add_argument("--output", type=Path, default=Path("output"), help="the folder for pictures")
    options = parser.parse_args()

    effort = {"draws": 40, "chains": 1, "warmup": 0, "thin": 1, "progress": False} if options.quick else {}
    numbers = [3] if options.quick else INTERACTIONS
    models = {k: build(options.data, k, options.as_printed, coarse=options.quick) for k in numbers}
    fits = {k: model.sample(seed=k, **effort) for k, model in models.items()}
    table = pd.DataFrame({f"Model {k}": column(fit) for k, fit in fits.items()}, index=column(fits[3]).index)
    print(table.fillna("").to_string())

    options.output.mkdir(parents=True, exist_ok=True)
    draw(fits[3], draws=10 if options.quick else 400).savefig(options.output / "colorado.png", dpi=120)
    axes = fits[3].model.field.plot_cross_covariance(fits[3].posterior, labels=["tmin", "tmax"])
    axes[0, 0].figure.savefig(options.output / "colorado_covariance.png", dpi=120)


if __name__ == "__main__":
    main()
