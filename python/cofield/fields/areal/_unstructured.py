"""Effects that are independent from area to area."""

import numpy as np
import scipy.sparse as sp

from cofield._partials import Partials
from cofield._typing import Array, Parameter
from cofield.fields.areal._base import Gradients
from cofield.fields.areal._scale import Scaled
from cofield.fields.core._contract import HasLocalCovariances
from cofield.fields.parameters._domains import Domain
from cofield.linalg._precision import FormAdjoint, FormPullBack, KroneckerPrecision, KroneckerSum, Precision
from cofield.linalg._roots import LOG_TWO_PI
from cofield.space._locations import Locations


class Unstructured(Scaled, HasLocalCovariances):
    """Q = I ⊗ Σ⁻¹. Added to an intrinsic CAR, it gives the model of Besag, York and Mollié (1991).

    Args:
        tau: The precision of one variable, 1 / Σ.
        Sigma: The covariance of any number of variables. Give this or `tau`; with neither, a model
            estimates `tau` for one variable and `Sigma` for more.
    """

    tau: Parameter = None
    Sigma: Parameter = None

    def domains(self) -> dict[str, Domain]:
        return self._scale_domains()

    def _with_gradient(self) -> tuple[Precision, FormPullBack | None]:
        (inverse, logdet), n = self._inverse_scale(), self.graph.n
        p = len(inverse)
        terms = self._memo.get(
            ("terms", p, self._independent),
            lambda: KroneckerSum([sp.eye_array(n)], p, np.eye(p) if self._independent else None),
        )

        def pull_back(partials: Partials, adjoint: FormAdjoint) -> None:
            self._pull_back_scale(partials, inverse, terms.in_blocks(adjoint.values)[0], -n * adjoint.logdet)

        return KroneckerPrecision(terms, inverse[None], -n * logdet), pull_back

    def local_covariances(self, where: Locations) -> Array:
        return np.tile(self.component_covariance(), (len(where), 1, 1))

    def _logpdf_and_grad(self, x: Array) -> tuple[float, Array, Gradients]:
        (inverse, logdet), (n, p) = self._inverse_scale(), x.shape
        scaled = x.dot(inverse)
        value = -(n * (logdet + p * LOG_TWO_PI) + float(np.vdot(x, scaled))) / 2
        return value, -scaled, self._scale_gradient((scaled.T.dot(scaled) - n * inverse) / 2)
