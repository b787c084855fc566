"""Fields on the areas of a graph."""

from cofield.fields.areal._base import ArealField
from cofield.fields.areal._bym2 import BYM2
from cofield.fields.areal._car import CAR
from cofield.fields.areal._coregionalized import CoregionalizedMCAR
from cofield.fields.areal._gmcar import GMCAR
from cofield.fields.areal._leroux import Leroux
from cofield.fields.areal._mardia import MardiaMCAR
from cofield.fields.areal._mcar import MCAR
from cofield.fields.areal._unstructured import Unstructured

__all__ = [
    "BYM2",
    "CAR",
    "GMCAR",
    "MCAR",
    "ArealField",
    "CoregionalizedMCAR",
    "Leroux",
    "MardiaMCAR",
    "Unstructured",
]
