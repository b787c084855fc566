"""A plain NumPy version of the core's factor, used until the Rust one is in place."""

# mypy: ignore-errors
import copy
import enum

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from cofield import _core
from cofield.linalg._errors import NotPositiveDefiniteError

Operation = enum.Enum("Operation", "Solve SolveRoot SolveRootT RootDot RootTDot")


class Factor:
    L = indptr = None
    dense = staticmethod(lambda n: Factor())
    copy = copy.copy

    @staticmethod
    def analyse(indptr, indices, triangle, ordering):
        F = Factor()
        F.indptr, F.indices, F.triangle = indptr.copy(), indices.copy(), triangle
        return F

    def invalidate(self):
        self.L = None

    def refactor_dense(self, A, triangle):
        self.L = None
        if triangle is None and not np.allclose(A, A.T):
            raise ValueError("the matrix is not symmetric and finite")
        L, info = la.lapack.dpotrf(A.T if triangle == "upper" else A, lower=True)
        bad = ~(np.diag(L) ** 2 > 1e-15 * (len(A) + 16) * np.diag(A))
        if info or bad.any():
            raise NotPositiveDefiniteError(info - 1 if info else int(bad.argmax()))
        self.L = L

    def refactor_subset(self, indptr, indices, data):
        self.refactor_dense(
            sp.csc_array((data, indices, indptr), (len(indptr) - 1,) * 2).toarray(), self.triangle
        )

    def refactor_values(self, data, check):
        self.refactor_subset(self.indptr, self.indices, data)

    def refactor_if_same(self, *arrays):
        return False

    def pattern(self):
        return self.indptr.copy(), self.indices.copy()

    def logdet(self):
        return float(2 * np.log(self.L.diagonal()).sum())

    def apply(self, operation, x):
        if operation.name in ("Solve", "SolveRoot"):
            x[...] = la.solve_triangular(self.L, x, lower=True, check_finite=False)
        if operation.name in ("Solve", "SolveRootT"):
            x[...] = la.solve_triangular(self.L, x, lower=True, trans=1, check_finite=False)
        if operation.name.endswith("Dot"):
            x[...] = (self.L if operation.name == "RootDot" else self.L.T) @ x

    def variances(self):
        return la.cho_solve((self.L, True), np.eye(len(self.L))).diagonal().copy()

    def selected_inverse(self):
        Z = la.cho_solve((self.L, True), np.eye(len(self.L)))
        if self.indptr is None:
            return Z.ravel()
        return Z[self.indices, np.repeat(np.arange(len(Z)), np.diff(self.indptr))]


_core.Factor, _core.Operation, _core.check_indices = Factor, Operation, lambda *arrays: False
