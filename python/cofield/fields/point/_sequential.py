"""The linear model of coregionalization, written as a sequence of regressions."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofield._partials import Partials
from cofield._typing import Array, Mask, Numbers, Parameter
from cofield.fields.core._contract import Kernel
from cofield.fields.core._kernels import CovarianceTerm
from cofield.fields.parameters._domains import Covariance, Domain, Real, as_numbers
from cofield.fields.parameters._scales import Scales
from cofield.fields.point._lmc import column_terms
from cofield.fields.point._mixing import Repeated, variances_domain
from cofield.priors import InverseGamma, InverseWishart, Normal, ScalarPrior
from cofield.priors._access import dimension_of, scale_matrix


def _below(p: int) -> Mask:
    """The mask that reads α₂₁, α₃₁, α₃₂, … from a matrix."""
    return np.tri(p, k=-1, dtype=bool)


def _loadings(variance: Array, alpha: Numbers) -> Array:
    """A = (I − α)⁻¹ diag(σ), for stacks of parameters too."""
    p = variance.shape[-1]
    regressions = np.zeros((*variance.shape, p))
    regressions[..., _below(p)] = alpha
    A = np.sqrt(variance)[..., None] * np.eye(p)
    for l in range(1, p):
        A[..., l, :] += (regressions[..., l, :, None] * A).sum(axis=-2)
    return A


def _default_slopes(scales: Scales, per_sd: bool) -> ScalarPrior:
    sd = np.sqrt(scales.variance)
    return Normal(0, 2.5 * np.outer(np.ones(scales.p) if per_sd else sd, 1 / sd)[_below(scales.p)])


class Sequential(Repeated):
    """v_l(s) = Σ_{j<l} α_lj v_j(s) + σ_l w_l(s): the `LMC` with A = (I − α)⁻¹ diag(σ).

    Args:
        correlations: That of each w_l. One given alone is repeated, each copy with its own parameters.
        variance: Each σ_l².
        alpha: α₂₁, α₃₁, α₃₂, … in one list.
        alpha_per_sd: In place of `alpha`, each α_lj / σ_l, whose prior is one for α given σ. See `aligned`.
    """

    correlations: Any
    variance: Parameter = None
    alpha: Parameter = None
    alpha_per_sd: Parameter = dataclasses.field(default=None, kw_only=True)

    @classmethod
    def aligned(
        cls, correlations: Kernel | Sequence[Kernel], prior: InverseWishart, name: str | None = None
    ) -> "Sequential":
        """σ_l² ~ InverseGamma((df − p + l) / 2, Δ_l / 2) and α_lj | σ_l² ~ N(0, σ_l² / Δ_j).

        These are the priors under which T ~ InverseWishart(df, Δ), for a diagonal Δ.
        """
        if not isinstance(prior, InverseWishart):
            raise TypeError(f"priors are aligned with an InverseWishart, not {prior!r}")
        p = dimension_of(prior) or cls(correlations).p
        if p is None:
            raise ValueError("give a list of correlations, or a scale with an entry for each component")
        scale = scale_matrix(prior, p)
        if scale[_below(p)].any():
            raise ValueError(
                "only a diagonal scale factors into regressions; use cf.LMC(correlations, T=prior)"
            )
        delta = scale.diagonal()
        variance = [InverseGamma((prior.df - p + l + 1) / 2, delta[l] / 2) for l in range(p)]
        slopes = [Normal(0, delta[j] ** -0.5) for l in range(p) for j in range(l)]
        return cls(correlations, variance, alpha_per_sd=slopes or None, name=name)

    @staticmethod
    def from_T(T: ArrayLike) -> tuple[Array, Array]:
        """σ² and α from a positive definite T, or from a stack of them such as posterior draws."""
        T = as_numbers("T", T)
        if T.ndim <= 2:
            T = Covariance().check("T", T)
        A = np.linalg.cholesky(T)
        sd = np.diagonal(A, axis1=-2, axis2=-1)
        return sd**2, -(sd[..., None] * np.linalg.inv(A))[..., _below(T.shape[-1])]

    @staticmethod
    def to_T(variance: ArrayLike, alpha: ArrayLike) -> Array:
        """T = A Aᵀ from σ² and α, or from stacks of them."""
        variance, alpha = np.atleast_1d(as_numbers("variance", variance), as_numbers("alpha", alpha))
        if (variance < 0).any() or alpha.shape[-1] != math.comb(variance.shape[-1], 2):
            raise ValueError("T needs p variances, none negative, and p (p - 1) / 2 values of alpha")
        A = _loadings(variance, alpha)
        return A @ A.swapaxes(-1, -2)

    def _slopes(self) -> str:
        return "alpha" if self.alpha_per_sd is None else "alpha_per_sd"

    def _needed(self, p: int | None) -> int | None:
        slopes = getattr(self, self._slopes())
        listed = isinstance(slopes, list | tuple) or np.ndim(slopes) == 1
        return p or (round(0.5 + math.sqrt(0.25 + 2 * len(slopes))) if listed else None)

    def __post_init__(self) -> None:
        if self.alpha is not None and self.alpha_per_sd is not None:
            raise ValueError("give alpha or alpha_per_sd, not both")
        self._repeat(len(list(self.variance)) if np.iterable(self.variance) else None)
        super().__post_init__()

    def domains(self) -> dict[str, Domain]:
        if self._given() == 1:
            if getattr(self, self._slopes()) is not None:
                raise ValueError("Sequential has one correlation, so one component and no alpha")
            return {"variance": variances_domain()}
        per_sd, count = self.alpha_per_sd is not None, math.comb(self._given() or self._needed(None) or 2, 2)
        slopes = Real(length=count, default=lambda scales: _default_slopes(scales, per_sd))
        return {"variance": variances_domain(), self._slopes(): slopes}

    def _regressions(self) -> tuple[Array, Numbers]:
        """σ² and α."""
        if not self._given():
            raise ValueError(
                "Sequential needs a list of correlations or of variances, one for each component"
            )
        variance = np.broadcast_to(self.variance, len(self.correlations))
        if self.alpha_per_sd is None:
            return variance, self.alpha if len(variance) > 1 else 0.0
        return variance, self.alpha_per_sd * np.sqrt(variance).repeat(np.arange(len(variance)))

    def covariance_terms(self) -> list[CovarianceTerm]:
        variance, alpha = self._regressions()
        A, p = _loadings(variance, alpha), len(variance)

        def finish(partials: Partials, adjoint: Array) -> None:
            # With M = (I − α)⁻¹, dA = M (dα A + diag dσ).
            sd = np.sqrt(np.where(variance > 0, variance, 1))
            turned = _loadings(np.ones(p), alpha).T.dot(adjoint)
            in_sd, in_alpha = turned.diagonal(), turned.dot(A.T)[_below(p)]
            if self.alpha_per_sd is not None:
                rows = np.arange(p).repeat(np.arange(p))
                in_sd, in_alpha = (
                    in_sd + np.bincount(rows, in_alpha * self.alpha_per_sd, p),
                    in_alpha * sd[rows],
                )
            partials.add(self, "variance", in_sd / (2 * sd))
            partials.add(self, self._slopes(), in_alpha)

        return column_terms(self, A, self.correlations, finish)
