"""Fields known only through their increments."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofield._typing import Array, Numbers, Parameter
from cofield.fields.core._contract import Unbounded
from cofield.fields.core._kernels import CovarianceTerm
from cofield.fields.parameters._domains import Covariance, Domain, Real
from cofield.fields.point._base import PointField
from cofield.fields.point._mixing import lower_root
from cofield.fields.point.correlations._base import Isotropic
from cofield.space._locations import Locations


class _Variogram(Isotropic):
    """−γ, which gives the covariances of contrasts."""

    def _variogram(self, distance: Array) -> Array:
        raise NotImplementedError

    def __call__(self, distance: ArrayLike) -> Numbers:
        """γ at a distance, or at each of an array of them."""
        return self._at(self._variogram, distance)

    def kernel_matrix(self, where: Locations, other: Locations | None = None) -> Array:
        return -np.ascontiguousarray(self._variogram(self._distances(where, other)), dtype=float)

    def kernel_diagonal(self, where: Locations) -> Array:
        return np.zeros(len(where))


class PowerVariogram(_Variogram):
    """γ(d) = d^power, with 0 < power < 2. A power of 1 gives the linear variogram."""

    power: Parameter = None

    def domains(self) -> dict[str, Domain]:
        return {"power": Real(0, 2)}

    def _variogram(self, distance: Array) -> Array:
        return distance**self.power


class _GivenVariogram(_Variogram):
    function: Callable[[Array], Array]

    def _variogram(self, distance: Array) -> Array:
        return self.function(distance)


class Intrinsic(PointField, Unbounded):
    """½ Cov(w(s) − w(s')) = γ(|s − s'|) T, for a variogram γ that may grow without bound.

    Only contrasts have a distribution, so the field serves ordinary and universal co-kriging alone.

    Args:
        variogram: A `PowerVariogram`, or a function of an array of distances with γ(0) = 0.
        T: The matrix that γ multiplies. It may be singular.
    """

    variogram: Any
    T: Parameter = None

    def domains(self) -> dict[str, Domain]:
        return {"T": Covariance(semidefinite=True)}

    def _check(self) -> None:
        if not callable(self.variogram) or np.any(self._origin() != 0):
            raise ValueError(
                "Intrinsic needs cf.PowerVariogram(power) or a function of distance that is 0 at 0, not "
                f"{self.variogram!r}; for a correlation use cf.Separable, and for a jump at 0 add cf.Nugget"
            )

    def _origin(self) -> Numbers:
        if isinstance(self.variogram, Isotropic):
            return 0 if isinstance(self.variogram, _Variogram) else 1
        return self.variogram(np.zeros(1))

    def covariance_terms(self) -> list[CovarianceTerm]:
        given = self.variogram
        return [
            CovarianceTerm(
                lower_root(self.T), given if isinstance(given, _Variogram) else _GivenVariogram(given)
            )
        ]
