"""Autoregressions x_i = A u_i, where u has the precision D ⊗ I − W ⊗ B and A is some root of Σ."""

from collections.abc import Callable
from typing import ClassVar, Literal

import numpy as np
from scipy.linalg import lapack

from cofield._partials import Partials
from cofield._typing import Array
from cofield.fields.areal._autoregression import Autoregression, each, rho_gradient
from cofield.fields.areal._base import Gradients
from cofield.fields.areal._dependence import spectrum
from cofield.fields.areal._scale import Scaled
from cofield.linalg._adjoints import lower_part
from cofield.linalg._precision import FormAdjoint, FormPullBack, KroneckerPrecision, Precision
from cofield.linalg._roots import LOG_TWO_PI, lower_cholesky

RootKind = Literal["lower", "upper", "symmetric"]


def _inverse_root(Sigma: Array, kind: RootKind) -> tuple[Array, Array, Callable[[Array], Array]]:
    """A⁻¹, its eigenvalues, and the map from the adjoint of X = A⁻¹ dA to that of X + Xᵀ = A⁻¹ dΣ A⁻ᵀ."""
    if kind == "lower":
        inverse = lapack.dtrtri(lower_cholesky(Sigma), lower=1)[0]
        return inverse, inverse.diagonal(), lower_part
    if kind == "upper":
        inverse = _inverse_root(Sigma[::-1, ::-1], "lower")[0][::-1, ::-1]
        return inverse, inverse.diagonal(), lambda adjoint: lower_part(adjoint.T)
    # Unlike Σ's own eigenvalues, these keep their accuracy when the variables' units differ widely.
    vectors, roots, _ = np.linalg.svd(lower_cholesky(Sigma))

    def split(adjoint: Array) -> Array:
        # In the eigenvectors, X has the share aⱼ / (aᵢ + aⱼ) of X + Xᵀ.
        half = vectors @ (vectors.T @ adjoint @ vectors * roots / np.add.outer(roots, roots)) @ vectors.T
        return (half + half.T) / 2

    return (vectors / roots) @ vectors.T, 1 / roots, split


class MixedAutoregression(Scaled, Autoregression):
    """Q = D ⊗ Σ⁻¹ − W ⊗ A⁻ᵀ B A⁻¹."""

    #: The argument that holds B.
    _dependence_argument: ClassVar[str]

    def _root_kind(self) -> RootKind:
        raise NotImplementedError

    def _matrix(self) -> Array:
        B = getattr(self, self._dependence_argument)
        return B if np.ndim(B) == 2 else np.diag(each(B, len(self.Sigma)))

    @property
    def dependence(self) -> Array:
        """R = A B A⁻¹, with which x_i given the rest has the mean R Σ_j w_ij x_j / w_i+."""
        self._require_fixed()
        inverse = _inverse_root(self.Sigma, self._root_kind())[0]
        return np.linalg.solve(inverse, self._matrix() @ inverse)

    def _logdet(self, scales: Array, values: Array) -> tuple[float, Array, Array]:
        """log|Q|, its gradient in B's eigenvalues, and each variable's rank."""
        areas = self._areas
        logdet, slopes = areas.logdets(values.tolist())
        ranks = areas.count - areas.constraints * (values == 1)
        return logdet + 2 * float(ranks.dot(np.log(scales))), slopes, ranks

    def _with_gradient(self) -> tuple[Precision, FormPullBack | None]:
        areas, B, given = self._areas, self._matrix(), getattr(self, self._dependence_argument)
        (inverse, scales, split), (values, vectors) = (
            _inverse_root(self.Sigma, self._root_kind()),
            spectrum(B),
        )
        terms, between = areas.terms(len(B), self._independent), inverse.T.dot(B).dot(inverse)
        blocks = np.array([inverse.T.dot(inverse), (between + between.T) / -2])
        null_space = areas.null_space(tuple((values == 1).tolist()))
        logdet, slopes, ranks = self._logdet(scales, values)

        def pull_back(partials: Partials, adjoint: FormAdjoint) -> None:
            own, lagged = (
                inverse.dot(block + block.T).dot(inverse.T) for block in terms.in_blocks(adjoint.values)
            )
            in_B = adjoint.logdet * (vectors * slopes).dot(vectors.T) - lagged / 2
            partials.add(
                self,
                self._dependence_argument,
                in_B if np.ndim(given) == 2 else rho_gradient(given, in_B.diagonal()),
            )
            # dA⁻¹ = −(A⁻¹ dA) A⁻¹.
            rotated = split(B.dot(lagged) - own - 2 * adjoint.logdet * np.diag(ranks))
            partials.add(self, "Sigma", inverse.T.dot(rotated).dot(inverse))

        return KroneckerPrecision(terms, blocks, logdet, null_space), pull_back

    def _logpdf_and_grad(self, x: Array) -> tuple[float, Array, Gradients]:
        B, given = self._matrix(), getattr(self, self._dependence_argument)
        (inverse, scales, split), (values, vectors) = (
            _inverse_root(self.Sigma, self._root_kind()),
            spectrum(B),
        )
        logdet, slopes, ranks = self._logdet(scales, values)
        latent = x.dot(inverse.T)
        neighbours = self.graph.W @ latent
        scaled = self._areas.degrees[:, None] * latent - neighbours.dot(B)
        gram = scaled.T.dot(latent)
        partials = self._scale_gradient(inverse.T.dot(split(gram - np.diag(ranks))).dot(inverse))
        in_B = (vectors * slopes).dot(vectors.T) + latent.T.dot(neighbours)
        if np.ndim(given) < 2:
            partials[self._dependence_argument] = rho_gradient(given, in_B.diagonal() / 2)
        elif values.max() < 1:
            partials[self._dependence_argument] = (in_B + in_B.T) / 4
        return float(logdet - ranks.sum() * LOG_TWO_PI - gram.trace()) / 2, -scaled.dot(inverse), partials
