"""The multivariate conditional autoregression."""

from cofield._typing import Parameter
from cofield.fields._domains import Covariance, Domain
from cofield.fields.areal._autoregression import Rho
from cofield.fields.areal._separable import SeparableAutoregression


class MCAR(SeparableAutoregression):
    """Q = (D − ρW) ⊗ Σ⁻¹."""

    rho: Parameter = None
    Sigma: Parameter = None

    def domains(self) -> dict[str, Domain]:
        return {"rho": Rho.of(self._areas), "Sigma": Covariance(default=self._default_Sigma)}
