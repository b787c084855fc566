"""Hypothesis strategies for spatial inputs, and `check_field`, the conformance suite for a field."""

try:
    import hypothesis as _hypothesis  # noqa: F401
except ImportError as error:
    raise ImportError("cofield.testing needs Hypothesis: pip install 'cofield[testing]'") from error

from cofield.testing._conformance import check_field
from cofield.testing._inputs import graphs, meshes, positive_definite_matrices, sites
from cofield.testing._parameters import invalid_parameters, valid_parameters

__all__ = [
    "check_field",
    "graphs",
    "invalid_parameters",
    "meshes",
    "positive_definite_matrices",
    "sites",
    "valid_parameters",
]
