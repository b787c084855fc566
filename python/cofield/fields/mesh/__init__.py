"""Fields on meshes."""

from cofield.fields.mesh._bivariate_matern import BivariateMatern
from cofield.fields.mesh._conditional import Conditional
from cofield.fields.mesh._interactions import Bisquare, Interaction, MaternInteraction, Pointwise
from cofield.fields.mesh._spde import SPDE
from cofield.fields.mesh._spectral import spectral_check
from cofield.fields.mesh._white_noise import WhiteNoise

__all__ = [
    "SPDE",
    "Bisquare",
    "BivariateMatern",
    "Conditional",
    "Interaction",
    "MaternInteraction",
    "Pointwise",
    "WhiteNoise",
    "spectral_check",
]
