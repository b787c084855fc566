"""Fields on sites, given by their cross-covariance."""

from cofield.fields.point._anisotropy import Anisotropy
from cofield.fields.point._base import PointField
from cofield.fields.point._correlation import Correlation
from cofield.fields.point._families import Exponential, Gaussian, Matern, PoweredExponential, Spherical
from cofield.fields.point._lmc import LMC
from cofield.fields.point._separable import Nugget, Process, Separable

__all__ = [
    "LMC",
    "Anisotropy",
    "Correlation",
    "Exponential",
    "Gaussian",
    "Matern",
    "Nugget",
    "PointField",
    "PoweredExponential",
    "Process",
    "Separable",
    "Spherical",
]
