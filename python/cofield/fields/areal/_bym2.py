"""A structured and an unstructured effect, mixed on a scale that means the same on every map."""

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh

from cofield._partials import Partials
from cofield._typing import Array, Parameter
from cofield.fields.areal._areas import Areas, diagonal
from cofield.fields.areal._autoregression import Autoregression, each, rho_gradient
from cofield.fields.areal._base import Gradients
from cofield.fields.areal._scale import Scaled
from cofield.fields.parameters._domains import Domain, Real
from cofield.fields.parameters._measures import Share
from cofield.linalg._constrained_factor import ConstrainedFactor
from cofield.linalg._precision import (
    FormAdjoint,
    FormPullBack,
    KroneckerPrecision,
    KroneckerSum,
    Precision,
    selection,
)
from cofield.linalg._roots import LOG_TWO_PI
from cofield.priors._distances import TabulatedShare
from cofield.space._locations import Locations


class ScaledLaplacian:
    """R: D − W, scaled so that the geometric mean of R⁺'s diagonal is 1 on each connected component."""

    def __init__(self, areas: Areas) -> None:
        self.areas, components, pinned = areas, areas.graph.components, areas.logdet.pinned
        variances = np.where(areas.graph.degrees > 0, pinned.intrinsic_variances(), 1)
        logs = np.bincount(components, np.log(variances)) / pinned.sizes
        self.scales = np.exp(logs)[components]
        self.variances = variances / self.scales
        self.matrix = sp.csr_array(diagonal(self.scales) @ areas.laplacian)
        self.logdet = areas.logdet.intrinsic + float(logs @ (pinned.sizes - 1))
        self.shifted_terms = KroneckerSum([self.matrix, diagonal(areas.active)], 1)

    def joint_terms(self, p: int, independent: bool) -> KroneckerSum:
        """I, the active areas and R. A block is over an area's p totals, then its p structured effects."""
        corners = [[[1, 0], [0, 0]], [[0, 1], [1, 1]], [[0, 0], [0, 1]]]
        masks = np.kron(corners, np.eye(p) if independent else np.ones((p, p)))
        active = self.areas.active
        return KroneckerSum([sp.eye_array(len(active)), diagonal(active), self.matrix], 2 * p, masks)

    def shifted(self, shift: float) -> ConstrainedFactor:
        """R + shift I on the constrained space."""
        terms, null_space = self.shifted_terms, self.areas.null_space((True,))
        return ConstrainedFactor.of(
            Precision(terms.pattern, terms.values(np.array([1, shift])), None, null_space)
        )

    @cached_property
    def distance(self) -> TabulatedShare:
        """√(2 KLD) from N(0, I) to N(0, (1 − ρ) I + ρ R⁺), by sparse determinants."""
        areas, linked = self.areas, self.areas.graph.degrees > 0
        # An island adds nothing, unless it is held at zero.
        count, trace = int(linked.sum()) + len(areas.held), float(self.variances[linked].sum())
        if not count:
            raise ValueError("BYM2's rho has no effect on a graph without edges, so PCShare has no meaning")

        def squared(t: float) -> float:
            # With odds s, Σ log(1 + sγ) is log|R + sI| − log|R| away from R's null space.
            s = math.exp(t)
            shifted = areas.leroux_logdet.pinned.logdet(self.scales, np.full(len(linked), s))
            growth = shifted - areas.constraints * t - self.logdet
            return s / (1 + s) * (trace - count) + count * math.log1p(s) - growth

        return TabulatedShare(squared)


class BYM2(Scaled, Autoregression):
    """x = √ρ u + √(1 − ρ) v, with v ~ N(0, I ⊗ Σ) and u ~ N(0, R⁺ ⊗ Σ) (Riebler and others 2016).

    R is D − W, scaled so that the variances in R⁺ have a geometric mean of 1 on each connected component.
    So Σ is about the marginal covariance, and ρ the share of the variance that is spatially structured.

    Args:
        rho: In [0, 1): one value or prior, or a list with one for each variable. Often written φ.
        tau: The precision of one variable, 1 / Σ.
        Sigma: The covariance of any number of variables. Give this or `tau`; with neither, a model
            estimates `tau` for one variable and `Sigma` for more.
        islands: "independent" gives an island's u the covariance Σ; "zero" holds u there at 0, and leaves v.
    """

    rho: Parameter = None
    tau: Parameter = None
    Sigma: Parameter = None
    _in_units_of_weights = False

    def domains(self) -> dict[str, Domain]:
        rho = Real(0, 1, "lower", "shared", measures=Share(lambda: self._structure().distance))
        return {"rho": rho, **self._scale_domains()}

    def _structure(self) -> ScaledLaplacian:
        areas = self._areas
        return areas.memo.get("bym2", lambda: ScaledLaplacian(areas))

    def _projection(self, where: Locations, p: int) -> sp.csr_array:
        n = self.graph.n
        return where.memo.get(("totals", n, p), lambda: selection(2 * where.areas, 2 * n, p))

    def _with_gradient(self) -> tuple[Precision, FormPullBack | None]:
        """That of (x, u): x given u is normal with mean √ρ u, so no parameter enters the projection."""
        areas, structure, (inverse, logdet) = self._areas, self._structure(), self._inverse_scale()
        p, n = len(inverse), self.graph.n
        rho = each(self.rho, p)
        terms = areas.memo.get(
            ("bym2", p, self._independent), lambda: structure.joint_terms(p, self._independent)
        )
        residual = np.hstack([np.eye(p), -np.diag(np.sqrt(rho))]) / np.sqrt(1 - rho)[:, None]
        blocks = np.zeros((3, 2 * p, 2 * p))
        blocks[1] = residual.T.dot(inverse).dot(residual)
        blocks[0, :p, :p], blocks[1, :p, :p], blocks[2, p:, p:] = blocks[1, :p, :p], 0, inverse
        rank = n + areas.count - areas.constraints
        logdet = p * structure.logdet - rank * logdet - n * float(np.log1p(-rho).sum())
        null_space = areas.null_space((False,) * p + (True,) * p, first_held=p)

        def pull_back(partials: Partials, adjoint: FormAdjoint) -> None:
            own, joint, structured = terms.in_blocks(adjoint.values)
            joint[:p, :p] = own[:p, :p]
            half = residual.dot(joint + joint.T)
            self._pull_back_scale(
                partials, inverse, half.dot(residual.T) / 2 + structured[p:, p:], -rank * adjoint.logdet
            )
            # Each entry of `residual` times the adjoint of it.
            first, second = (inverse.dot(half) * residual).reshape(p, 2, p).sum(axis=2).T
            in_rho = (first + second / np.where(rho, rho, 1) + 2 * n * adjoint.logdet) / (2 * (1 - rho))
            partials.add(self, "rho", in_rho if np.ndim(self.rho) else float(in_rho.sum()))

        return KroneckerPrecision(terms, blocks, logdet, null_space), pull_back

    def _logpdf(self, x: Array) -> float:
        return self._logpdf_and_grad(x, gradient=False)[0]

    def _logpdf_and_grad(self, x: Array, gradient: bool = True) -> tuple[float, Array, Gradients]:
        structure, Sigma, (n, p) = self._structure(), self.component_covariance(), x.shape
        rho = each(self.rho, p)
        spatial, local = np.sqrt(rho), np.sqrt(1 - rho)
        # The columns of x V are independent, with covariances I + γ R⁺ and inverses I − γ (R + γ I)⁻¹.
        ratios, axes = eigh(Sigma * np.outer(spatial, spatial), Sigma * np.outer(local, local))
        ratios, turned = ratios.clip(0), x.dot(axes)
        shifted = [structure.shifted(ratio) for ratio in ratios]
        smooth = np.column_stack([factor.solve(y) for factor, y in zip(shifted, turned.T, strict=True)])
        scaled = turned - ratios * smooth
        logdet = (
            sum(factor.logdet - structure.logdet for factor in shifted) - 2 * n * np.linalg.slogdet(axes)[1]
        )
        value = -float(logdet + n * p * LOG_TWO_PI + np.vdot(turned, scaled)) / 2
        if not gradient:
            return value, x, {}
        traces = np.array([factor.variances().sum() for factor in shifted])
        in_spatial = axes @ (scaled.T @ smooth - np.diag(traces)) @ axes.T / 2
        in_local = axes @ (scaled.T @ scaled - np.diag(n - ratios * traces)) @ axes.T / 2
        partials = self._scale_gradient(
            in_spatial * np.outer(spatial, spatial) + in_local * np.outer(local, local)
        )
        in_rho = (in_spatial * Sigma) @ spatial / np.where(rho, spatial, 1) - (
            in_local * Sigma
        ) @ local / local
        partials["rho"] = rho_gradient(self.rho, in_rho, edge=0.0)
        return value, -scaled.dot(axes.T), partials
