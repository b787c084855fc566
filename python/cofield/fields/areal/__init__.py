"""Fields on the areas of a graph."""

from cofield.fields.areal._base import ArealField
from cofield.fields.areal._car import CAR
from cofield.fields.areal._mcar import MCAR

__all__ = ["CAR", "MCAR", "ArealField"]
