"""The general multivariate CAR, from each area's conditional distribution."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from cofield._typing import Array, Integers, Parameter
from cofield.fields.areal._areas import diagonal
from cofield.fields.areal._base import Gradients
from cofield.fields.areal._dependence import DependenceMatrix
from cofield.fields.areal._mixed import MixedAutoregression, RootKind
from cofield.fields.parameters._domains import Covariance, Domain, as_numbers, is_estimated
from cofield.linalg._constrained_factor import ConstrainedFactor
from cofield.linalg._precision import FormPullBack, Precision
from cofield.linalg._roots import LOG_TWO_PI


def _block_matrix(blocks: Array, rows: Integers, columns: Integers, n: int) -> sp.csr_array:
    p = blocks.shape[1]
    k, a, b = np.indices(blocks.shape).reshape(3, -1)
    return sp.csr_array((blocks.ravel(), (rows[k] * p + a, columns[k] * p + b)), shape=(n * p, n * p))


class MardiaMCAR(MixedAutoregression):
    """x_i | the rest ~ N(Σ_j B_ij x_j, Γ_i), so that Q = Γ⁻¹ (I − B) (Mardia 1988).

    Unless the blocks are given, B_ij = R w_ij / w_i+ and Γ_i = Σ / w_i+, for a p × p matrix R of dependence
    parameters. R must meet R Σ = Σ Rᵀ and have valid values of ρ as its eigenvalues. Those matrices are
    R = Σ^½ `rho` Σ^−½ for a symmetric `rho`, which is what a model estimates; `dependence` gives R.

    Given blocks are fixed. They must meet B_ij Γ_j = Γ_i B_jiᵀ and make Q positive definite. Where the column
    for one variable in Σ_j B_ij is that of the identity in every area with neighbours, that variable is
    intrinsic and sums to zero on each connected component.

    Args:
        B: The p × p blocks of neighbouring areas: a dict `{(id_i, id_j): B_ij}`, an (n, n, p, p) array, or
            the site-major (n p, n p) matrix, sparse or dense.
        Gamma: The conditional covariances: (n, p, p) in the graph's order, (p, p) for all areas, or (n,)
            for one variable.
        rho: A symmetric matrix, or a number or vector for a diagonal one. Left out, it is uniform over the
            matrices with eigenvalues in (0, 1); `Uniform(lower, upper)` sets another range, and `Flat()` the
            whole valid one.
        Sigma: The covariance between the variables, given the neighbours of an area with w_i+ = 1.
        islands: "independent" gives an island the covariance Γ_i; "zero" holds it at 0.
    """

    B: Any = None
    Gamma: Any = None
    _: dataclasses.KW_ONLY
    rho: Parameter = None
    Sigma: Parameter = None
    _dependence_argument = "rho"

    def __post_init__(self) -> None:
        blocks = [each is not None for each in (self.B, self.Gamma)]
        if any(blocks) and not (all(blocks) and self.rho is None and self.Sigma is None):
            raise ValueError(
                "MardiaMCAR takes either fixed blocks, as both B and Gamma, or rho and Sigma, which are "
                "estimated if they have a prior or are left out"
            )
        super().__post_init__()
        if self._has_blocks:
            self._in_units_of_weights = False
            self.Gamma = self._covariances()
            self.B = self._coefficients(self.Gamma.shape[1])
            self._precision()

    @property
    def _has_blocks(self) -> bool:
        return self.B is not None

    def domains(self) -> dict[str, Domain]:
        if self._has_blocks:
            return {}
        return {
            "rho": DependenceMatrix(self._areas, "full"),
            "Sigma": Covariance(default=self._default_Sigma),
        }

    def _sizes(self) -> dict[str, int | None]:
        if not self._has_blocks:
            return super()._sizes()
        Gamma = as_numbers("MardiaMCAR's Gamma", self.Gamma)
        return {"Gamma": Gamma.shape[-1] if Gamma.ndim > 1 else 1}

    def _check(self) -> None:
        self._independent = False
        if (
            not is_estimated(self.rho)
            and (np.diag(self.rho) if np.ndim(self.rho) == 2 else np.ravel(self.rho)).max() == 1
        ):
            raise ValueError(
                "MardiaMCAR's rho must have eigenvalues below 1; cf.MCAR has intrinsic variables"
            )

    def _root_kind(self) -> RootKind:
        return "symmetric"

    def _matrix(self) -> Array:
        if self._has_blocks:
            raise ValueError("a MardiaMCAR with given blocks has no one matrix of dependence")
        return super()._matrix()

    def component_covariance(self) -> Array | None:  # type: ignore[override]
        return self.Sigma

    def _covariances(self) -> Array:
        n, Gamma = self.graph.n, as_numbers("MardiaMCAR's Gamma", self.Gamma)
        stack = Gamma.reshape(-1, 1, 1) if Gamma.ndim < 2 else Gamma[None] if Gamma.ndim == 2 else Gamma
        if stack.ndim != 3 or len(stack) not in (1, n) or stack.shape[1] != stack.shape[2] or not stack.size:
            raise ValueError(f"MardiaMCAR's Gamma must have shape ({n}, p, p) or (p, p), not {Gamma.shape}")
        symmetric = (stack + stack.transpose(0, 2, 1)) / 2
        doubtful = (np.linalg.eigvalsh(symmetric)[:, 0] <= 1e-12 * stack.max(axis=(1, 2))) | (
            np.abs(stack - symmetric) > 1e-12 * np.abs(stack)
        ).any(axis=(1, 2))
        for i in np.flatnonzero(doubtful):
            Covariance().check(f"MardiaMCAR's Gamma for area {self.graph.ids[i]}", stack[i])
        return np.broadcast_to(symmetric, (n, *stack.shape[1:]))

    def _coefficients(self, p: int) -> sp.csr_array:
        graph, B, label = self.graph, self.B, "MardiaMCAR's B"
        if isinstance(B, Mapping):
            blocks = [np.atleast_2d(as_numbers(f"{label}[{key!r}]", block)) for key, block in B.items()]
            for key, block in zip(B, blocks, strict=True):
                if not isinstance(key, tuple) or len(key) != 2 or block.shape != (p, p):
                    raise ValueError(
                        f"{label} must map pairs of ids to {p} × {p} blocks; see the key {key!r}"
                    )
            rows, columns = (graph.index([key[side] for key in B]) for side in (0, 1))
            B = _block_matrix(np.reshape(blocks, (-1, p, p)), rows, columns, graph.n)
        elif not sp.issparse(B):
            B = as_numbers(label, B)
            B = B.transpose(0, 2, 1, 3).reshape(graph.n * p, -1) if B.shape == (graph.n, graph.n, p, p) else B
        if B.shape != (graph.n * p,) * 2:
            wanted = (graph.n, graph.n, p, p), (graph.n * p,) * 2
            raise ValueError(f"{label} must have shape {wanted[0]} or {wanted[1]}, not {B.shape}")
        B = sp.csr_array(B, copy=True)
        B.data = as_numbers(label, B.data).copy()
        rows, columns = (index // p for index in B.nonzero())
        if len(rows) and len(strangers := np.flatnonzero(graph.W[rows, columns] == 0)):
            first, second = graph.ids[[rows[strangers[0]], columns[strangers[0]]]]
            raise ValueError(f"{label} has a block for areas {first} and {second}, which are not neighbours")
        return B

    def _with_gradient(self) -> tuple[Precision, FormPullBack | None]:
        if not self._has_blocks:
            return super()._with_gradient()
        return self._memo.get("precision", self._assemble), None

    def _assemble(self) -> Precision:
        graph, areas, p, every = self.graph, self._areas, self.Gamma.shape[1], np.arange(self.graph.n)
        own = _block_matrix(np.linalg.inv(self.Gamma), every, every, graph.n)
        matrix, scale = own - own @ self.B, diagonal(own.diagonal() ** -0.5)
        gaps = sp.coo_array(abs(scale @ (matrix - matrix.T) @ scale))
        if gaps.nnz and gaps.data.max() > 1e-8:
            first, second = (graph.ids[index[gaps.data.argmax()] // p] for index in gaps.coords)
            raise ValueError(
                f"MardiaMCAR's blocks break the symmetry condition B_ij Gamma_j = Gamma_i B_ji.T for "
                f"areas {first} and {second}, so no joint distribution has these conditionals"
            )
        matrix = diagonal(areas.active.repeat(p)) @ (matrix + matrix.T) / 2
        levels = np.kron((graph.degrees > 0)[:, None], np.eye(p))
        intrinsic = (np.abs(matrix @ levels) <= 1e-12 * (abs(matrix) @ levels)).all(axis=0)
        precision = Precision.of(matrix, self._memo, null_space=areas.null_space(tuple(intrinsic.tolist())))
        try:
            precision.logdet = ConstrainedFactor.of(precision).logdet
        except np.linalg.LinAlgError:
            raise ValueError(
                "MardiaMCAR's precision is not positive definite: every eigenvalue of B must be "
                "below 1, so shrink the blocks"
            ) from None
        return precision

    def _logpdf_and_grad(self, x: Array) -> tuple[float, Array, Gradients]:
        if not self._has_blocks:
            return super()._logpdf_and_grad(x)
        precision = self._precision()
        scaled = self._memo.get("matrix", precision.matrix) @ x.ravel()
        value = (precision.logdet or 0.0) - precision.rank * LOG_TWO_PI - float(scaled @ x.ravel())
        return value / 2, -scaled, {}
