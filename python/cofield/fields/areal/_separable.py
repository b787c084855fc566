"""Fields whose precision is one matrix on the areas times one on the components."""

import numpy as np

from cofield._partials import Partials
from cofield._typing import Array, Parameter
from cofield.fields.areal._autoregression import Autoregression, rho_gradient
from cofield.fields.areal._base import Gradients
from cofield.fields.areal._logdet import LogDeterminant
from cofield.fields.areal._scale import Scaled
from cofield.fields.core._contract import HasLocalCovariances
from cofield.fields.core._evaluation import plain_variances
from cofield.fields.parameters._part import copied
from cofield.linalg._precision import FormAdjoint, FormPullBack, KroneckerPrecision, KroneckerSum, Precision
from cofield.linalg._roots import LOG_TWO_PI
from cofield.space._locations import Locations


class SeparableAutoregression(Scaled, Autoregression, HasLocalCovariances):
    """Q = ((1 − ρ) C + ρ (D − W)) ⊗ Σ⁻¹ for a diagonal C, which is D unless a subclass says otherwise."""

    rho: Parameter = None

    def _mass(self) -> tuple[Array, LogDeterminant]:
        """The diagonal of C, and the table that goes with it."""
        areas = self._areas
        return areas.degrees, areas.logdet

    def _mixture(self, p: int) -> tuple[KroneckerSum, Array, Array]:
        """The matrices on the areas, their weights, and the weights' derivatives in ρ."""
        return self._areas.terms(p, self._independent), np.array([1, -self.rho]), np.array([0, -1.0])

    def _rank(self) -> int:
        """The rank of the matrix on the areas."""
        areas = self._areas
        return areas.count - areas.constraints if self.rho == 1 else areas.count

    def _with_gradient(self) -> tuple[Precision, FormPullBack | None]:
        inverse, logdet = self._inverse_scale()
        p, rank, (area_logdet, slope) = len(inverse), self._rank(), self._mass()[1](self.rho)
        terms, weights, rates = self._mixture(p)

        def pull_back(partials: Partials, adjoint: FormAdjoint) -> None:
            blocks = terms.in_blocks(adjoint.values).reshape(2, -1)
            partials.add(self, "rho", rates.dot(blocks).dot(inverse.ravel()) + p * slope * adjoint.logdet)
            self._pull_back_scale(
                partials, inverse, weights.dot(blocks).reshape(p, p), -rank * adjoint.logdet
            )

        blocks, null_space = weights[:, None, None] * inverse, self._areas.null_space((self.rho == 1,) * p)
        return KroneckerPrecision(terms, blocks, p * area_logdet - rank * logdet, null_space), pull_back

    def local_covariances(self, where: Locations) -> Array:
        if isinstance(self.rho, np.ndarray):
            return plain_variances(self, where)

        def of_one_variable() -> Array:
            unit = copied(self, {"tau": None, "Sigma": np.ones((1, 1)), "_p": 1})
            return plain_variances(unit, where)

        return (
            self._memo.beside(where.memo).get("variances", of_one_variable, [self.rho])
            * self.component_covariance()
        )

    def _logpdf(self, x: Array) -> float:
        return self._logpdf_and_grad(x, gradient=False)[0]

    def _logpdf_and_grad(self, x: Array, gradient: bool = True) -> tuple[float, Array, Gradients]:
        rho, rank, p = self.rho, self._rank(), x.shape[1]
        (inverse, logdet), (mass, table) = self._inverse_scale(), self._mass()
        area_logdet, slope = table(rho)
        product = np.empty(x.shape) if gradient else None
        grams = self._areas.edges.grams(mass, x, rho, product)
        own, contrasts = grams.reshape(2, -1).dot(inverse.ravel()).tolist()
        value = (p * area_logdet - rank * (logdet + p * LOG_TWO_PI) - (1 - rho) * own - rho * contrasts) / 2
        if product is None:
            return value, x, {}
        gram = (1 - rho) * grams[0] + rho * grams[1]
        partials = self._scale_gradient((inverse.dot(gram).dot(inverse) - rank * inverse) / 2)
        partials["rho"] = rho_gradient(rho, (p * slope + own - contrasts) / 2)
        return value, product.dot(-inverse), partials
