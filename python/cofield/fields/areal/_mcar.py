"""The multivariate conditional autoregression, with one ρ or one for each variable."""

import dataclasses
from itertools import combinations, starmap
from typing import Literal

import numpy as np

from cofield._memory import require_memory
from cofield._partials import Partials
from cofield._typing import Array, Parameter
from cofield.fields.areal._autoregression import Rho, rho_gradient
from cofield.fields.areal._base import Gradients
from cofield.fields.areal._roots import CholeskyRoots, Roots, SpectralRoots
from cofield.fields.areal._separable import SeparableAutoregression
from cofield.fields.parameters._domains import Covariance, Domain
from cofield.linalg._precision import FormAdjoint, FormPullBack, Pattern, Precision
from cofield.linalg._roots import LOG_TWO_PI, inverse_and_logdet

_ROOTS = {"spectral": SpectralRoots, "cholesky": CholeskyRoots}


class MCAR(SeparableAutoregression):
    """Q = (D − ρW) ⊗ Σ⁻¹, where W holds the graph's weights and D their row sums.

    With a ρ for each variable, the block for variables j and k is (Σ⁻¹)_jk U_jᵀ U_k, where
    U_jᵀ U_j = D − ρ_j W. Those blocks are dense: on a large map use `CoregionalizedMCAR`.

    Args:
        rho: One value or prior, or a list of them, between 1 / λ_min of D⁻¹W and 1. A variable with ρ = 1
            is intrinsic, and sums to zero on each connected component.
        Sigma: The covariance between the variables, given the neighbours of an area with D_ii = 1.
        root: Which U a list of ρ uses. "cholesky" takes the areas sorted by id, and the model depends on
            that order.
        islands: "independent" gives an island D_ii = 1; "zero" holds it at 0.
    """

    rho: Parameter = None
    Sigma: Parameter = None
    root: Literal["spectral", "cholesky"] = dataclasses.field(default="spectral", kw_only=True)

    def domains(self) -> dict[str, Domain]:
        return {"rho": Rho.of(self._areas, "shared"), "Sigma": Covariance(default=self._default_Sigma)}

    def _check(self) -> None:
        super()._check()
        if self.root not in _ROOTS:
            raise ValueError(f'root must be "spectral" or "cholesky", not {self.root!r}')

    def _roots(self) -> Roots:
        areas = self._areas
        return areas.memo.get(self.root, lambda: _ROOTS[self.root](areas))

    def _logdet(self, inverse: Array, logdet: float) -> tuple[float, Array, Array]:
        """log|Q|, its gradient in ρ, and that in Σ⁻¹.

        The rows that an intrinsic U_j lacks are left to the proper variables, with their block of Σ⁻¹.
        """
        areas, proper = self._areas, self.rho < 1
        value, slopes = areas.logdets(self.rho.tolist())
        lacking = 0 if proper.all() else areas.constraints
        gradient = (areas.count - lacking) * self.Sigma
        if lacking and proper.any():
            block = np.ix_(proper, proper)
            covariance, block_logdet = inverse_and_logdet(inverse[block])
            value += lacking * block_logdet
            gradient[block] += lacking * covariance
        return value - (areas.count - lacking) * logdet, slopes, gradient

    def _with_gradient(self) -> tuple[Precision, FormPullBack | None]:
        if not isinstance(self.rho, np.ndarray):
            return super()._with_gradient()
        areas, p, (inverse, logdet) = self._areas, len(self.rho), self._inverse_scale()
        roots = self._roots() if p > 1 and not self._independent else None
        own = areas.terms(p, independent=True)
        pattern, values = own.pattern, own.values(np.array([inverse, -self.rho * inverse]))
        pairs, products, count = list(combinations(range(p), 2)) if roots else [], [], len(values)
        if roots is not None:
            pattern = areas.memo.get((self.root, p), lambda: self._full_pattern(own.pattern, p))
            products = list(starmap(roots.products(self.rho), pairs))
            between = [inverse[pair] * product for pair, product in zip(pairs, products, strict=True)]
            values = np.concatenate([values, *between, *between])
        null_space = areas.null_space(tuple((self.rho == 1).tolist()))
        logdet, slopes, logdet_slope = self._logdet(inverse, logdet)

        def pull_back(partials: Partials, adjoint: FormAdjoint) -> None:
            on_degrees, on_weights = own.in_blocks(adjoint.values[:count])
            in_inverse = on_degrees - self.rho * on_weights + adjoint.logdet * logdet_slope
            in_rho = adjoint.logdet * slopes - (on_weights * inverse).diagonal()
            if roots is not None:
                weights = adjoint.values[count:].reshape(2, len(pairs), -1).sum(axis=0)
                for pair, product, weight in zip(pairs, products, weights, strict=True):
                    in_inverse[pair] += weight.dot(product)
                    in_rho[list(pair)] += inverse[pair] * roots.product_slopes(self.rho[list(pair)], weight)
            partials.add(self, "rho", in_rho)
            self._pull_back_scale(partials, inverse, in_inverse, 0.0)

        return Precision(pattern, values, logdet, null_space), pull_back

    def _full_pattern(self, own: Pattern, p: int) -> Pattern:
        roots, pairs = self._roots(), list(combinations(range(p), 2))
        require_memory(
            64 * p * p * len(roots.rows), "the precision of a non-separable MCAR", "use CoregionalizedMCAR"
        )
        rows, columns = [roots.rows * p + j for j, _ in pairs], [roots.columns * p + k for _, k in pairs]
        return Pattern(
            own.size,
            np.concatenate([own.rows, *rows, *columns]),
            np.concatenate([own.columns, *columns, *rows]),
            own.nodes,
        )

    def _logpdf_and_grad(self, x: Array, gradient: bool = True) -> tuple[float, Array, Gradients]:
        if not isinstance(self.rho, np.ndarray):
            return super()._logpdf_and_grad(x, gradient)
        areas, (inverse, logdet) = self._areas, self._inverse_scale()
        logdet, slopes, in_inverse = self._logdet(inverse, logdet)
        rank = x.shape[1] * areas.count - areas.constraints * np.count_nonzero(self.rho == 1)
        white, pull_back = self._roots().apply(self.rho, x)
        scaled = white.dot(inverse)
        back, root_slopes = pull_back(scaled)
        partials = self._scale_gradient((scaled.T.dot(scaled) - inverse @ in_inverse @ inverse) / 2)
        partials["rho"] = rho_gradient(self.rho, slopes / 2 - root_slopes)
        return float(logdet - rank * LOG_TWO_PI - np.vdot(white, scaled)) / 2, -back, partials
