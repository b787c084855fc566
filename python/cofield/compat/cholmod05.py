"""The core of `sksparse.cholmod` 0.5 for real positive-definite matrices, on cofield's factorisation.

As there, P A Pᵀ = L D Lᵀ, where either D is the identity (the form "LL") or L has a unit diagonal ("LDL").
One triangle of A is read: the lower if `lower` is true, and else the upper.
"""

from __future__ import annotations

import copy
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from cofield._typing import Array, Integers, Matrix, MatrixLike
from cofield.compat import cholmod
from cofield.compat.cholmod import (
    CholmodError,
    CholmodGpuProblemError,
    CholmodNotInstalledError,
    CholmodNotPositiveDefiniteError,
    CholmodOutOfMemoryError,
    CholmodWarning,
)
from cofield.compat.cholmod import CholmodInvalidError as CholmodInvalidInputError
from cofield.compat.cholmod import CholmodTooLargeError as CholmodOverflowError

__all__ = [
    "CholeskyFactor",
    "CholmodError",
    "CholmodGpuProblemError",
    "CholmodInvalidInputError",
    "CholmodNotInstalledError",
    "CholmodNotPositiveDefiniteError",
    "CholmodOutOfMemoryError",
    "CholmodOverflowError",
    "CholmodSmallDiagonalWarning",
    "CholmodWarning",
    "cho_factor",
    "cho_solve",
    "cholesky",
    "ldl",
    "ldl_factor",
]

_SYSTEMS = "A", "LDLt", "LD", "DLt", "L", "Lt", "D"


class CholmodSmallDiagonalWarning(CholmodWarning):
    """Never issued; it is here for warning filters."""


def _require_among(what: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise CholmodInvalidInputError(f"unknown {what} {value!r}; choose from {', '.join(choices)}")


def _as_columns(b: Any) -> Any:
    return b.reshape((b.shape[0], 1)) if sp.issparse(b) and b.ndim == 1 else b


class CholeskyFactor:
    """The ordering and structure for A and, once `factorize` has run, a factorisation.

    Args:
        lower: Whether the lower triangle is read, and `get_factor` gives L rather than R = Lᵀ.
        order: "default", "best", "amd", "colamd", "metis" or "nesdis"; or None, "natural" or "postordered"
            for no permutation.
        sym_kind: "sym" to factor A, "row" for A Aᵀ or "col" for Aᵀ A.
        supernodal_mode: It is checked, and has no effect.
    """

    #: Always False, as the factor is read as a plain sparse matrix.
    is_super = False
    dtype = np.dtype(float)

    def __init__(
        self,
        A: MatrixLike,
        *,
        lower: bool = True,
        order: str | None = "default",
        sym_kind: str | None = None,
        supernodal_mode: str | None = None,
    ) -> None:
        self.is_lower, self.sym_kind, self.order = bool(lower), sym_kind or "sym", order or "natural"
        _require_among("sym_kind", self.sym_kind, ("sym", "row", "col"))
        matrix, analyse = self._read(A), cholmod.analyze if self.sym_kind == "sym" else cholmod.analyze_AAt
        ordering = "natural" if self.order == "postordered" else self.order
        self.itype = np.dtype(np.int64 if getattr(matrix, "indices", matrix).dtype == np.int64 else np.int32)
        self._factor = analyse(matrix, supernodal_mode or "auto", ordering, self.itype == np.int64)
        #: The number of rows; whether the form is "LL"; and whether `factorize` has ever run.
        self.N, self.is_ll, self._factored = matrix.shape[0], False, False

    def _read(self, A: Any) -> Any:
        """The matrix whose lower triangle, or whose product with its transpose, is factored."""
        if np.ndim(A) != 2:
            raise CholmodInvalidInputError(f"expected a matrix, not one of shape {np.shape(A)}")
        matrix = A if sp.issparse(A) else sp.csc_array(np.asarray(A))
        return (
            matrix.T if self.sym_kind == "col" or (self.sym_kind == "sym" and not self.is_lower) else matrix
        )

    def factorize(self, A: MatrixLike, ldl: bool | None = None, beta: float = 0.0) -> Self:
        """Factors A + βI in this factor's order. Without `ldl` the form is kept; at first it is "LL"."""
        factor = self._factor
        refactor = factor.cholesky_inplace if self.sym_kind == "sym" else factor.cholesky_AAt_inplace
        self.is_ll = not (self._factored and not self.is_ll if ldl is None else ldl)
        self._factored = True
        try:
            refactor(self._read(A), beta or 0)
        except CholmodNotPositiveDefiniteError as error:
            raise CholmodNotPositiveDefiniteError(str(error), error.column) from None
        return self

    @property
    def is_numeric(self) -> bool:
        """Whether it holds a factorisation."""
        return self._factor._matrix is not None

    @property
    def _numeric(self) -> cholmod.Factor:
        if not self.is_numeric:
            raise CholmodInvalidInputError("the factor holds no numbers; call factorize first")
        return self._factor

    def change_factor(self, kind: str | None = None) -> Self:
        """Changes the form to "LL" or "LDL"; by default to the other one."""
        _require_among("kind", kind := kind or ("LDL" if self.is_ll else "LL"), ("LL", "LDL"))
        self.is_ll = kind == "LL"
        return self

    def update(self, C: MatrixLike) -> Self:
        """A ← A + C Cᵀ, in the form "LDL". It takes as long as a new factorisation."""
        self._numeric.update_inplace(_as_columns(C))
        return self.change_factor("LDL")

    def downdate(self, C: MatrixLike) -> Self:
        """A ← A − C Cᵀ, in the form "LDL". It takes as long as a new factorisation."""
        self._numeric.update_inplace(_as_columns(C), subtract=True)
        return self.change_factor("LDL")

    def copy(self) -> Self:
        """An independent factor."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__, _factor=copy.copy(self._factor))
        return twin

    __copy__ = copy

    def get_perm(self) -> Integers:
        """The permutation p: P A Pᵀ is `A[p][:, p]`."""
        return self._factor.P()

    @property
    def perm(self) -> Integers:
        """The same, read-only."""
        order = self.get_perm()
        order.flags.writeable = False
        return order

    def get_factor(self, kind: str | None = None, lower: bool | None = None) -> Any:
        """L or R = Lᵀ in the form "LL"; that and D in the form "LDL". The defaults are the factor's own."""
        _require_among("kind", kind := kind or ("LL" if self.is_ll else "LDL"), ("LL", "LDL"))
        L, D = (self._numeric.L(), None) if kind == "LL" else self._numeric.L_D()
        triangle = sp.csc_array(L if (self.is_lower if lower is None else lower) else L.T)
        return triangle if D is None else (triangle, sp.dia_array(D))

    @property
    def factor(self) -> sp.csc_array:
        """L, which in the form "LDL" has D in place of its unit diagonal."""
        return sp.csc_array(self._numeric.L() if self.is_ll else self._numeric.LD())

    @property
    def L(self) -> sp.csc_array:
        """The lower triangular factor."""
        return self.factor if self.is_ll else self.get_factor(lower=True)[0]

    @property
    def R(self) -> sp.csc_array:
        """Lᵀ."""
        return sp.csc_array(self.L.T)

    @property
    def D(self) -> sp.dia_array:
        """The diagonal factor."""
        return sp.diags_array(self._numeric.D() ** (not self.is_ll))

    @property
    def colcount(self) -> Integers:
        """The number of nonzeros in each column of L."""
        return np.diff(self._numeric.L().indptr)

    @property
    def nnz(self) -> int:
        """The number of nonzeros in L."""
        return int(self.colcount.sum())

    @property
    def rcond(self) -> float:
        """The least pivot over the greatest, roughly 1 / the condition number; −1 before `factorize`."""
        return float((pivots := self._factor.D()).min() / pivots.max()) if self.is_numeric else -1.0

    def solve(self, b: MatrixLike, system: str = "A") -> Matrix:
        """A⁻¹ b; or, with no permutation, the solution of "LDLt", "LD", "DLt", "L", "Lt" or "D".

        L and D are those of the present form. A sparse b gives a sparse result.
        """
        _require_among("system", system, _SYSTEMS)
        factor, columns = self._numeric, _as_columns(b)
        if not self.is_ll or system in ("A", "LDLt"):
            x = getattr(factor, f"solve_{system}")(columns)
        elif system == "D":
            x = factor.apply_Pt(factor.apply_P(columns))
        else:
            x = (factor.solve_Lt if system.endswith("t") else factor.solve_L)(columns, False)
        if not sp.issparse(x):
            return x
        return sp.csc_array(x) if columns is b else sp.coo_array(x).reshape((self.N,))

    def logdet(self) -> float:
        """log |A|."""
        return self._numeric.logdet()

    def slogdet(self) -> tuple[float, float]:
        """The sign of |A|, which is 1, and log |A|."""
        return self._numeric.slogdet()

    def det(self) -> float:
        """|A|."""
        return self._numeric.det()

    def inv(self) -> sp.csc_array:
        """A⁻¹, as a sparse array."""
        return sp.csc_array(self._numeric.inv())

    def __repr__(self) -> str:
        return f"CholeskyFactor(N={self.N}, is_ll={self.is_ll}, order={self.order})"


def cho_factor(A: MatrixLike, beta: float = 0.0, *, lower: bool = False, **options: Any) -> CholeskyFactor:
    """P (A + βI) Pᵀ = Rᵀ R, from the upper triangle by default. The options are `CholeskyFactor`'s."""
    return CholeskyFactor(A, lower=lower, **options).factorize(A, False, beta)


def ldl_factor(A: MatrixLike, beta: float = 0.0, *, lower: bool = True, **options: Any) -> CholeskyFactor:
    """P (A + βI) Pᵀ = L D Lᵀ, from the lower triangle by default. The options are `CholeskyFactor`'s."""
    return CholeskyFactor(A, lower=lower, **options).factorize(A, True, beta)


def cholesky(A: MatrixLike, beta: float = 0.0, *, order: str | None = "default", **options: Any) -> Any:
    """The triangular factor of `cho_factor` and the permutation; the factor alone if `order` is None."""
    factor = cho_factor(A, beta, order=order, **options)
    return factor.get_factor() if order is None else (factor.get_factor(), factor.get_perm())


def ldl(
    A: MatrixLike, beta: float = 0.0, *, order: str | None = "default", **options: Any
) -> tuple[Matrix | Array, ...]:
    """The triangular factor and D of `ldl_factor`, and then the permutation unless `order` is None."""
    factor = ldl_factor(A, beta, order=order, **options)
    return factor.get_factor() + (() if order is None else (factor.get_perm(),))


def cho_solve(A: MatrixLike, b: MatrixLike, *, lower: bool = False, order: str | None = "default") -> Matrix:
    """A⁻¹ b."""
    return cho_factor(A, lower=lower, order=order).solve(b)
