"""Small simulated data, and one model of each kind on them."""

import numpy as np
import pandas as pd

import cofield as cf

KINDS = ["areal", "point", "mesh", "varying", "space-time"]
IDS = [f"{1001 + 2 * k:05d}" for k in range(12)]


def squares():
    import geopandas
    import shapely

    boxes = [shapely.box(k % 4, k // 4, k % 4 + 1, k // 4 + 1) for k in range(12)]
    return geopandas.GeoSeries(boxes, index=IDS, crs="EPSG:32119")


def table():
    """Twelve places, each in two years."""
    rng = np.random.default_rng(0)
    place = np.tile(np.arange(12), 2)
    sites = (np.column_stack([place % 4, place // 4])[:12] + rng.uniform(0.1, 0.9, (12, 2)))[place]
    data = pd.DataFrame({"id": np.array(IDS)[place], "east": sites[:, 0], "north": sites[:, 1]})
    data["year"], data["x"] = np.repeat([2001, 2002], 12), rng.normal(size=24)
    data["soil"], data["e"] = np.tile(["clay", "loam", "sand"], 8), rng.uniform(20, 40, 24)
    signal = np.sin(data.east) + 0.3 * data.x
    data["y"], data["z"] = 2 + signal + 0.2 * rng.normal(size=24), signal + 0.3 * rng.normal(size=24)
    data["n"] = rng.poisson(data.e * np.exp(signal / 2))
    return data


def graph(**options):
    return cf.Graph(cf.Graph.lattice(3, 4).W, IDS, **options)


def options(kind):
    sites = {"location": ["east", "north"]}
    if kind == "areal":
        return {"field": cf.CAR(graph(), rho=0.8), "location": "id"}
    if kind == "mesh":
        mesh = cf.Mesh.grid(np.linspace(-1, 5, 9), np.linspace(-1, 4, 8))
        return {"field": cf.Process(cf.SPDE(mesh, decay=0.7, nu=1)), **sites}
    if kind == "varying":
        field = cf.Separable(cf.Exponential(0.5), T=np.diag([0.5, 0.1]))
        return {"field": field, "varying": "1 + east", **sites}
    if kind == "space-time":
        return {"field": cf.Process(cf.Exponential(0.5)) * cf.AR1(rho=0.6), "time": "year", **sites}
    return {"field": cf.Process(cf.Exponential(0.5)), **sites}


def model(kind, data=None, formula="y ~ x", **changes):
    return cf.Model(formula, table() if data is None else data, **options(kind) | changes)


def quick(model, draws=12, chains=1, **settings):
    return model.sample(draws, chains, seed=1, progress=False, warmup=2, thin=1, **settings)
