"""The scale of a field, as a precision τ for one variable or a covariance Σ for any number."""

import math
from typing import Any, Self, cast

import numpy as np

from cofield._partials import Partials
from cofield._typing import Array
from cofield.fields.areal._base import ClosedFormField, Gradients
from cofield.fields.core._contract import HasComponentCovariance
from cofield.fields.parameters._domains import Covariance, Domain, Real, variance_prior
from cofield.fields.parameters._part import copied, shared_in
from cofield.fields.parameters._scales import Scales
from cofield.linalg._adjoints import inverse_adjoint
from cofield.linalg._roots import inverse_and_logdet
from cofield.priors import Diagonal

_TAU = Real(0, default=lambda scales: variance_prior(scales.variance, -2), measures="precision")
_SIGMA = Covariance()


class Scaled(ClosedFormField, HasComponentCovariance):
    """A field with `tau`, `Sigma` or a choice of the two among its arguments. Σ = 1 / τ."""

    # Without annotations these are not arguments: a field that takes just one reads the other as not given.
    tau = Sigma = cast(Any, None)

    def _scale_domains(self) -> dict[str, Domain]:
        """The domain of the one that is given, or of both until one is."""
        tau, Sigma = (getattr(self, key) is not None or shared_in(self, key) for key in ("tau", "Sigma"))
        if tau and Sigma:
            raise ValueError(f"{type(self).__name__} takes tau for one variable or Sigma for any, not both")
        if tau:
            return {"tau": _TAU}
        return {"Sigma": _SIGMA} if Sigma else {"tau": _TAU, "Sigma": _SIGMA}

    def _sizes(self) -> dict[str, int | None]:
        return super()._sizes() | {"tau": None if self.tau is None else 1}

    def _check(self) -> None:
        # Samplers' copies keep this, so a diagonal prior saves them the fill between components.
        self._independent = isinstance(self.Sigma, Diagonal)

    def _bind(self, scales: Scales) -> Self:
        domains = self.domains()
        if "tau" not in domains or "Sigma" not in domains:
            return super()._bind(scales)
        key = "tau" if scales.p == 1 else "Sigma"
        return copied(self, {key: domains[key].complete(None, scales)})._bind(scales)

    def component_covariance(self) -> Array:
        return np.array([[1 / self.tau]]) if self.Sigma is None else self.Sigma

    def _inverse_scale(self) -> tuple[Array, float]:
        """Σ⁻¹ and log|Σ|."""
        if self.Sigma is None:
            return np.array([[self.tau]]), -math.log(self.tau)
        return inverse_and_logdet(self.Sigma)

    def _pull_back_scale(
        self, partials: Partials, inverse: Array, in_inverse: Array, in_logdet: float
    ) -> None:
        """From the adjoints of what `_inverse_scale` gives."""
        for name, gradient in self._scale_gradient(inverse_adjoint(inverse, in_inverse, in_logdet)).items():
            partials.add(self, name, gradient)

    def _scale_gradient(self, gradient: Array) -> Gradients:
        """A gradient in Σ, made symmetric, or carried over to τ."""
        if self.Sigma is None:
            return {"tau": -float(gradient[0, 0]) / self.tau / self.tau}
        return {"Sigma": (gradient + gradient.T) / 2}
