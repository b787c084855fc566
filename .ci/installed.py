"""Fits and saves a model with only the required dependencies, from an installed package."""

import sys
from pathlib import Path

import numpy as np

import cofield as cf

folder = Path(cf.__file__).parent
assert folder.is_relative_to(sys.prefix), folder
assert (folder / "py.typed").exists() and (folder / "_core/__init__.pyi").exists()

graph = cf.Graph.lattice(6, 6)
data = {"area": graph.ids, "cases": np.random.default_rng(0).poisson(20, graph.n)}
model = cf.Model("cases ~ 1", data, field=cf.CAR(graph), location="area", family="poisson")
model.sample(seed=0, progress=False).save("fit.nc")
assert abs(cf.load("fit.nc").summary()["50%"].iloc[0] - np.log(20)) < 0.2
