"""Gaussian fields over areas, points, meshes and time, and the pieces from which to write another."""

from cofield.fields import areal, mesh, point, time
from cofield.fields._distribution import Distribution
from cofield.fields._domains import Covariance as Covariance
from cofield.fields._domains import Real as Real
from cofield.fields._field import Field
from cofield.fields._locations import Locations
from cofield.fields.areal import *
from cofield.fields.mesh import *
from cofield.fields.point import *
from cofield.fields.time import *

__all__ = ["Distribution", "Field", "Locations"]
__all__ += areal.__all__
__all__ += mesh.__all__
__all__ += point.__all__
__all__ += time.__all__
