"""The generalised MCAR, built from each variable's distribution given the earlier ones."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from cofield._partials import Partials
from cofield._typing import Array, Indices, Parameter
from cofield.fields.areal._areas import diagonal
from cofield.fields.areal._autoregression import Autoregression, Rho, each, rho_gradient
from cofield.fields.areal._base import Gradients
from cofield.fields.areal._links import LinkPairs, as_table, is_table, standard
from cofield.fields.core._contract import HasComponentCovariance
from cofield.fields.parameters._domains import Domain, Real, is_estimated
from cofield.linalg._precision import FormAdjoint, FormPullBack, KroneckerPrecision, KroneckerSum, Precision
from cofield.linalg._roots import LOG_TWO_PI


def _blocks(own: Array, lagged: Array, tau: Array, lean: Array) -> Array:
    """The blocks of Tᵀ (D ⊗ τ + W ⊗ lean) T, T = I ⊗ own + W ⊗ lagged, on D, W, DW, WD, WDW, W² and W³."""
    both, p = np.concatenate([own, lagged], axis=1), len(own)
    first, second = (both.T * tau).dot(both), (both.T * lean).dot(both)
    on_degrees = [first[:p, p:], first[p:, :p], first[p:, p:]]
    return np.array(
        [first[:p, :p], second[:p, :p], *on_degrees, second[:p, p:] + second[p:, :p], second[p:, p:]]
    )


# The term that each quarter of `first` and of `second` belongs to.
_QUARTERS = np.array([[[0, 2], [3, 4]], [[1, 5], [5, 6]]])


class GMCAR(Autoregression, HasComponentCovariance):
    """φ_j | φ_1 … φ_(j−1) ~ N(Σ_k (η₀ I + η₁ W) φ_k, [τ_j (D − ρ_j W)]⁻¹) (Jin, Carlin and Banerjee 2005).

    Args:
        rho: One for each variable. A variable with ρ = 1 is intrinsic, and sums to zero on each connected
            component.
        tau: The conditional precision of each variable.
        eta: (η₀, η₁) for two variables. For more, `{(later, earlier): (η₀, η₁)}`, counting from 0; a pair
            that is not listed has no link. Gradients and draws of that are (p, p, 2) arrays, indexed alike.
        islands: "independent" gives an island D_ii = 1; "zero" holds it at 0.
    """

    rho: Parameter = None
    tau: Parameter = None
    eta: Parameter = None

    def domains(self) -> dict[str, Domain]:
        areas = self._areas
        return {
            "rho": Rho.of(areas, "p"),
            "tau": Real(0, length="p", default=self._default_tau, measures="precision"),
            "eta": areas.memo.get("links", lambda: LinkPairs(float(self.graph.degrees.mean()) or 1.0)),
        }

    def _check(self) -> None:
        if is_table(self.eta):
            if self._p is None and not any(map(is_estimated, (self.rho, self.tau))):
                self._p = len(self.eta)
            if self._p is not None:
                if len(self.eta) > self._p:
                    raise ValueError(
                        f"GMCAR's eta links variable {len(self.eta) - 1}, but the last is {self._p - 1}"
                    )
                self.eta = standard(as_table(self.eta, self._p))
        # A model's copies keep this, and so save the fill of links that are fixed at zero.
        self._live = None if self._bound_p is None else (as_table(self.eta, self._bound_p) != 0).tobytes()

    def _transform(self) -> tuple[Array, Array]:
        """I − η₀ and −η₁ as p × p matrices: the innovations are x (I − η₀)ᵀ − W x η₁ᵀ."""
        p, eta = self.p or 1, self.eta
        if np.ndim(eta) < 3:
            eta = np.tri(p, k=-1)[:, :, None] * each(eta, 2)
        return np.eye(p) - eta[:, :, 0], -eta[:, :, 1]

    def _terms_used(self, p: int) -> tuple[KroneckerSum, Indices]:
        """The terms of `_blocks` that can be non-zero, and their positions among them all."""
        live = np.ones((p, p, 2)) if self._live is None else np.frombuffer(self._live, bool).reshape(p, p, 2)
        own, lagged = np.tril(live.transpose(2, 0, 1), -1).astype(float)
        masks = _blocks(own + np.eye(p), lagged, np.ones(p), np.ones(p)) != 0
        used = np.flatnonzero(masks.any(axis=(1, 2)))
        D, W = diagonal(self._areas.degrees), self.graph.W
        scaled = sp.csr_array(D @ W)
        matrices = [D, W, scaled, scaled.T, W @ scaled, W @ W, W @ W @ W] if lagged.any() else [D, W]
        return KroneckerSum([matrices[k] for k in used], p, masks[used]), used

    def _logdet(self, rho: Array, tau: Array) -> tuple[float, Array, Array]:
        """log|Q|, its gradient in ρ, and each variable's rank. The innovations' Jacobian is 1."""
        areas = self._areas
        value, slopes = areas.logdets(rho.tolist())
        ranks = areas.count - areas.constraints * (rho == 1)
        return value + float(ranks.dot(np.log(tau))), slopes, ranks

    def _with_gradient(self) -> tuple[Precision, FormPullBack | None]:
        areas, p = self._areas, self.p or 1
        rho, tau = each(self.rho, p), each(self.tau, p)
        terms, used = areas.memo.get(("gmcar", p, self._live), lambda: self._terms_used(p))
        own, lagged = self._transform()
        blocks, (logdet, slopes, ranks) = _blocks(own, lagged, tau, -rho * tau)[used], self._logdet(rho, tau)

        def pull_back(partials: Partials, adjoint: FormAdjoint) -> None:
            G, both = np.zeros((7, p, p)), np.concatenate([own, lagged], axis=1)
            G[used] = terms.in_blocks(adjoint.values)
            whole = G[_QUARTERS].swapaxes(2, 3).reshape(2, 2 * p, 2 * p)
            first, second = products = both @ (whole + whole.swapaxes(1, 2))
            in_tau, in_lean = (products * both).sum(axis=2) / 2
            in_both = tau[:, None] * (first - rho[:, None] * second)
            in_eta = -np.tri(p, k=-1)[:, :, None] * in_both.reshape(p, 2, p).swapaxes(1, 2)
            partials.add(self, "rho", adjoint.logdet * slopes - tau * in_lean)
            partials.add(self, "tau", in_tau - rho * in_lean + adjoint.logdet * ranks / tau)
            partials.add(self, "eta", in_eta.sum(axis=tuple(range(3 - np.ndim(self.eta)))))

        null_space = areas.null_space(tuple((rho == 1).tolist()))
        return KroneckerPrecision(terms, blocks, logdet, null_space), pull_back

    def _logpdf_and_grad(self, x: Array) -> tuple[float, Array, Gradients]:
        W, p, (own, lagged) = self.graph.W, x.shape[1], self._transform()
        rho, tau = each(self.rho, p), each(self.tau, p)
        logdet, slopes, ranks = self._logdet(rho, tau)
        sums = W @ x
        innovations = x.dot(own.T) + sums.dot(lagged.T)
        neighbours = W @ innovations
        scaled = tau * (self._areas.degrees[:, None] * innovations - rho * neighbours)
        squares = np.einsum("ij,ij->j", innovations, scaled)
        in_tau = (ranks - squares) / (2 * tau)
        in_eta = np.dstack([np.tril(scaled.T.dot(x), -1), np.tril(scaled.T.dot(sums), -1)])
        partials = {
            "rho": rho_gradient(
                self.rho, (slopes + tau * np.einsum("ij,ij->j", innovations, neighbours)) / 2
            ),
            "tau": in_tau if np.ndim(self.tau) else float(in_tau.sum()),
            "eta": in_eta.sum(axis=tuple(range(3 - np.ndim(self.eta)))),
        }
        value = float(logdet - ranks.sum() * LOG_TWO_PI - squares.sum()) / 2
        return value, -scaled.dot(own) - W @ scaled.dot(lagged), partials

    def component_covariance(self) -> Array:
        """The covariance that τ and η₀ give within an area: Σ, when the model is separable."""
        half = lapack.dtrtri(self._transform()[0], lower=1)[0] / np.sqrt(self.tau)
        return half.dot(half.T)
