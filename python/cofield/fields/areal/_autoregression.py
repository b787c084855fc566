"""What the conditional autoregressions share: islands, the range of ρ, and default priors."""

import dataclasses
import math
import warnings

import numpy as np
import scipy.sparse as sp

from cofield._typing import Array, Numbers, Parameter
from cofield.fields.areal._areas import Areas, Islands
from cofield.fields.areal._base import ClosedFormField
from cofield.fields.parameters._domains import Length, Real, variance_prior
from cofield.fields.parameters._scales import Scales
from cofield.priors import HuangWand, MatrixPrior, ScalarPrior, Uniform
from cofield.space._locations import Locations


def positive_association(scales: Scales) -> ScalarPrior:
    return Uniform(0, 1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Rho(Real):
    """The ρ for which D − ρW is positive definite, and 1 for the intrinsic field."""

    areas: Areas

    @staticmethod
    def of(areas: Areas, length: Length = None) -> "Rho":
        return areas.memo.get(
            ("rho", length), lambda: Rho(-math.inf, 1.0, "upper", length, positive_association, areas=areas)
        )

    def limits(self, smallest: float) -> tuple[float, float]:
        # No graph has a lower bound above −1.
        return -1.0 if smallest > -1 else self.areas.logdet.lower, 1.0


def each(value: Parameter, p: int) -> Array:
    """A parameter that is one number or a vector, as a vector."""
    return value if isinstance(value, np.ndarray) else np.full(p, value)


def rho_gradient(rho: Parameter, partials: Numbers, edge: float = 1.0) -> Numbers | None:
    """The gradient in ρ's own shape.

    The edge of the range is a model of its own with no derivative: it is left out, or is 0 in a vector.
    """
    if isinstance(rho, np.ndarray):
        return None if (rho == edge).all() else np.where(rho == edge, 0.0, partials)
    return None if rho == edge else float(partials if isinstance(partials, float) else partials.sum())


class Autoregression(ClosedFormField):
    """A field in which each area leans on its neighbours, so that islands need a rule."""

    islands: Islands = dataclasses.field(default="independent", kw_only=True)
    #: Whether the variances, but for the islands', depend on the units of the graph's weights.
    _in_units_of_weights = True

    def __post_init__(self) -> None:
        if self.islands not in ("independent", "zero"):
            raise ValueError(f'islands must be "independent" or "zero", not {self.islands!r}')
        super().__post_init__()

    @property
    def _areas(self) -> Areas:
        return Areas.of(self.graph, self.islands)

    def _projection(self, where: Locations, p: int) -> sp.csr_array:
        return self._areas.projection(where, p)

    def _review(self) -> None:
        areas, apart = self._areas, self.islands == "independent" and len(self.graph.islands) > 0
        if apart and self._in_units_of_weights and not 0.1 <= areas.weight <= 10:
            warnings.warn(
                f"the graph's mean weight is {areas.weight:.3g}, but an island has D_ii = 1, so the islands' "
                f"effects are far {'smaller' if areas.weight < 1 else 'larger'} than the other areas'; "
                "divide the weights by their mean",
                stacklevel=4,
            )

    def _default_tau(self, scales: Scales) -> ScalarPrior:
        return variance_prior(scales.variance * self._areas.weight, -2)

    def _default_Sigma(self, scales: Scales) -> MatrixPrior:
        return HuangWand(2, np.sqrt(scales.variance * self._areas.weight))
