"""The separable multivariate CAR."""

import numpy as np
import scipy.sparse as sp

from cofield._typing import Array, Parameter
from cofield.fields._domains import Covariance, Domain, Real
from cofield.fields._precision import KroneckerSum, Precision
from cofield.fields._small import inverse_and_logdet
from cofield.fields.areal._base import ArealField


class MCAR(ArealField):
    """Q = (D − ρW) ⊗ Σ⁻¹."""

    rho: Parameter = None
    Sigma: Parameter = None

    def domains(self) -> dict[str, Domain]:
        return {"rho": Real(-1, 1), "Sigma": Covariance()}

    def _precision(self) -> Precision:
        graph, p = self.graph, len(self.Sigma)
        degrees = np.where(graph.degrees > 0, graph.degrees, 1)
        terms = self._memo.get(("terms", p), lambda: KroneckerSum([sp.diags_array(degrees), graph.W], p))
        inverse, _ = inverse_and_logdet(self.Sigma)
        return Precision(terms.pattern, terms.values(np.array([inverse, -self.rho * inverse])))

    def _mixing(self) -> Array:
        return self.Sigma
