"""The spatial factor model."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from cofield._partials import Partials
from cofield._typing import Array, Parameter
from cofield.fields.core._field import Field
from cofield.fields.factors._mixture import Mixture
from cofield.fields.parameters._domains import Domain
from cofield.fields.parameters._loadings import columns_of, loadings_domain
from cofield.fields.parameters._names import Step
from cofield.fields.parameters._part import parameters_of, shared_in, with_values
from cofield.fields.parameters._scales import Scales

_UNITS = {"tau": 1.0, "variance": 1.0, "Sigma": np.ones((1, 1)), "T": np.ones((1, 1))}


def _with_unit_scale(field: Any) -> Any:
    """A scale that is left out would only trade off with the loadings. In a sum, the first is fixed."""
    if not isinstance(field, Field):
        return field
    scales = [
        (path, value, shared_in(owner, path[-1]))
        for path, owner, _, value in parameters_of(field)
        if path[-1] in _UNITS
    ]
    if not scales or any(value is not None or shared for _, value, shared in scales):
        return field
    path = scales[0][0]
    return with_values(field, {path: _UNITS[path[-1]]}, check=True)


class Factors(Mixture):
    """w = A u, for r independent fields uₖ of one variable and p × r loadings A (Wang and Wall 2003).

    The data identify A Aᵀ, which `Fit.component_covariance` gives. The columns of A can be told apart only
    as far as the fields differ, and otherwise rest on the zeros above its diagonal.

    Args:
        fields: The uₖ, on any one support. One given alone is repeated, each copy with its own parameters.
            A scale that is left out is 1.
        A: Numbers, nested lists that mix numbers and priors, or one prior for the entries on and below the
            diagonal. An estimated diagonal is positive.
        rank: The number of fields r, which is 1 unless `fields` or `A` says otherwise.
    """

    fields: Any
    A: Parameter = None
    rank: int | None = dataclasses.field(default=None, kw_only=True)
    _stacks = True

    def __post_init__(self) -> None:
        loadings_domain(self.A, self.rank)
        if not isinstance(self.fields, list | tuple):
            self.fields = [self.fields] * (self.rank or columns_of(self.A) or 1)
        if not self.fields or self.rank not in (None, len(self.fields)):
            raise ValueError(f"Factors has rank={self.rank} but {len(self.fields)} fields; give one a factor")
        self.fields = [_with_unit_scale(field) for field in self.fields]
        super().__post_init__()

    def domains(self) -> dict[str, Domain]:
        return {"A": loadings_domain(self.A, len(self.fields))}

    def _scales_for(self, step: Step, scales: Scales) -> Scales:
        return Scales(np.ones(1), scales.where)

    def _bind(self, scales: Scales) -> "Factors":
        if len(self.fields) > scales.p and np.ndim(np.array(self.A, dtype=object)) < 2:
            raise ValueError(
                f"Factors has {len(self.fields)} fields, more than the model's {scales.p} component(s)"
            )
        return super()._bind(scales)

    def _factors(self) -> Sequence[Field]:
        return self.fields

    def _loadings(self) -> Array:
        return self.A

    def _pull_back_loadings(self, partials: Partials, adjoint: Array) -> None:
        partials.add(self, "A", adjoint)
