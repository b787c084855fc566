"""What the conditional autoregressions share: islands, the range of ρ, and default priors."""

import dataclasses
import math
from typing import Any

import numpy as np

from cofield._typing import Array, Parameter
from cofield.fields._domains import Real, variance_prior
from cofield.fields._locations import Locations, Scales
from cofield.fields.areal._areas import Areas, Islands
from cofield.fields.areal._base import ClosedFormField
from cofield.priors import HuangWand, MatrixPrior, ScalarPrior, Uniform


def positive_association(scales: Scales) -> ScalarPrior:
    return Uniform(0, 1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Rho(Real):
    """The ρ for which D − ρW is positive definite, and 1 for the intrinsic field."""

    areas: Areas

    @staticmethod
    def of(areas: Areas, length: Any = None) -> "Rho":
        return areas.memo.get(
            ("rho", length), lambda: Rho(-math.inf, 1.0, "upper", length, positive_association, areas=areas)
        )

    def limits(self, smallest: float) -> tuple[float, float]:
        # No graph has a lower bound above −1.
        return -1.0 if smallest > -1 else self.areas.logdet.lower, 1.0


def like(value: Parameter, partials: Array) -> Any:
    """The gradient of a parameter that is one number for all components or one for each."""
    return partials if np.ndim(value) else float(np.sum(partials))


def rho_gradient(rho: Parameter, partials: Any) -> Any:
    """ρ = 1 is a model of its own, with no derivative: it is left out, or is 0 beside other entries."""
    if isinstance(rho, float):
        return None if rho == 1 else float(np.sum(partials))
    return None if np.all(rho == 1) else np.where(rho == 1, 0.0, partials)


class Autoregression(ClosedFormField):
    """A field in which each area leans on its neighbours, so that islands need a rule."""

    islands: Islands = dataclasses.field(default="independent", kw_only=True)

    def __post_init__(self) -> None:
        if self.islands not in ("independent", "zero"):
            raise ValueError(f'islands must be "independent" or "zero", not {self.islands!r}')
        super().__post_init__()

    @property
    def _areas(self) -> Areas:
        return Areas.of(self.graph, self.islands)

    def _projection(self, where: Locations, p: int) -> Any:
        return self._areas.projection(where, p)

    def _default_tau(self, scales: Scales) -> ScalarPrior:
        return variance_prior(scales.variance * self._areas.weight, -2)

    def _default_Sigma(self, scales: Scales) -> MatrixPrior:
        return HuangWand(2, np.sqrt(scales.variance * self._areas.weight))
