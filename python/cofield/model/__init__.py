"""Models and their fits."""

from cofield.model._compare import compare
from cofield.model._density import LogDensity
from cofield.model._fit import Fit
from cofield.model._maximum import Estimate
from cofield.model._model import Model
from cofield.model._prediction import Prediction
from cofield.model._saving import load
from cofield.model._simulate import Simulation
from cofield.model._summary import ConvergenceWarning

__all__ = [
    "ConvergenceWarning",
    "Estimate",
    "Fit",
    "LogDensity",
    "Model",
    "Prediction",
    "Simulation",
    "compare",
    "load",
]
