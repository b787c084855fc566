"""One factor interface over sparse, dense and Kronecker matrices."""

from cofield._core import get_threads as get_threads
from cofield.linalg._cholesky import cholesky, is_positive_definite, logdet, set_threads
from cofield.linalg._errors import NotPositiveDefiniteError
from cofield.linalg._factor import Factor
from cofield.linalg._kronecker import Kronecker

__all__ = [
    "Factor",
    "Kronecker",
    "NotPositiveDefiniteError",
    "cholesky",
    "is_positive_definite",
    "logdet",
    "set_threads",
]
