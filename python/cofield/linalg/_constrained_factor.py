"""Factors of sparse precisions that hold only on a subspace, as those of intrinsic fields do."""

from collections.abc import Sequence
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

import cofield._core as _core
from cofield._typing import Array, Indices, Integers
from cofield.linalg._errors import NotPositiveDefiniteError
from cofield.linalg._native import BorderedFactor, work_of
from cofield.linalg._null_space import NullSpace
from cofield.linalg._precision import Pattern, Precision


class Assembly:
    """Adds up symmetric matrices, each given by entries at fixed positions, into one lower triangle.

    Under constraints Nᵀx = 0 their sum P gets a border, with a pin for each constraint:

        P + E D Eᵀ   N   E D
        Nᵀ           0   0
        D Eᵀ         0   D

    E picks the pinned nodes and D holds their diagonal entries, which makes the first block definite.
    Eliminating the last rows takes the pins back exactly, so the first block of the inverse is the covariance
    under the constraints. The border is sparse, and costs about as much as 2 k more nodes.
    """

    def __init__(
        self,
        size: int,
        positions: Sequence[tuple[Integers, Integers]],
        null_space: NullSpace | None = None,
        reuse: bool = True,
    ) -> None:
        """The null space may be that of the first nodes alone."""
        self.size, self.null_space = size, null_space
        self.pins = self.zero_nodes = np.empty(0, np.intp)
        border: list[tuple[Integers, Integers]] = []
        if null_space is not None:
            self.pins, self.zero_nodes, pinning = null_space.pins, null_space.zero_nodes, null_space.pinning
            self._normals, releases = (
                pinning.normals.tocoo(),
                size + len(self.pins) + np.arange(len(self.pins)),
            )
            border = [
                (size + self._normals.col, self._normals.row),
                (releases, self.pins),
                (releases[pinning.waits[0]], size + pinning.waits[1]),
            ]
        nodes = np.arange(size + 2 * len(self.pins))
        self.indptr, self.indices, targets = _union(len(nodes), [(nodes, nodes), *positions, *border])
        #: Where each entry goes; those above the diagonal go to a spare slot at the end.
        self.diagonal, self.targets = self.indptr[:-1], targets[1 : 1 + len(positions)]
        self._border = targets[1 + len(positions) :]
        self.template = BorderedFactor(self.indptr, self.indices, len(self.pins), reuse)
        #: The predicted cycles of a factorisation, and the numbers that the factor holds.
        self.work = work_of(self.template)
        self._spare: list[BorderedFactor] = []
        self._places: WeakKeyDictionary[Pattern, NDArray[np.uint32]] = WeakKeyDictionary()

    @cached_property
    def pin_places(self) -> tuple[Integers, Integers, Integers]:
        """Where D is kept: in E D Eᵀ, in D Eᵀ, and by itself."""
        return self.diagonal[self.pins], self._border[1], self.diagonal[self.size + len(self.pins) :]

    def matrix(self, data: Array) -> sp.csc_array:
        """The lower triangle, without the border."""
        whole = sp.csc_array((data, self.indices, self.indptr), shape=(len(self.diagonal),) * 2)
        return whole[: self.size, : self.size] if len(self.pins) else whole

    def add(self, values: Sequence[Array]) -> Array:
        data = np.zeros(len(self.indices) + 1)
        for targets, entries in zip(self.targets, values, strict=True):
            _core.scatter_add(data, targets, entries)
        if self.null_space is not None:
            pinned, crossed, released = self.pin_places
            data[self.diagonal[self.zero_nodes]] = 1
            data[self._border[0]] = self._normals.data
            data[crossed] = data[released] = data[pinned]
            data[pinned] *= 2
        return data[:-1]

    def places(self, pattern: Pattern) -> NDArray[np.uint32]:
        """Where the lower triangle keeps each entry of a pattern; the spare slot for one that it lacks."""
        if pattern not in self._places:
            self._places[pattern] = self.find(pattern.rows, pattern.columns)
        return self._places[pattern]

    def find(self, rows: Integers, columns: Integers) -> NDArray[np.uint32]:
        size = len(self.diagonal)
        stored = np.arange(size).repeat(np.diff(self.indptr)) * size + self.indices
        keys = np.minimum(rows, columns).astype(np.int64) * size + np.maximum(rows, columns)
        places = np.searchsorted(stored, keys)
        return np.where(stored[places] == keys, places, len(stored)).astype(np.uint32)

    def give_back(self, factor: BorderedFactor) -> None:
        self._spare.append(factor)

    def borrow(self) -> BorderedFactor:
        try:
            return self._spare.pop()
        except IndexError:
            return self.template.copy()


def _union(
    size: int, positions: Sequence[tuple[Integers, Integers]]
) -> tuple[Indices, Indices, list[NDArray[np.uint32]]]:
    """The column starts and rows of the lower triangle that has these positions, and the place of each."""
    lower = [rows >= columns for rows, columns in positions]
    keys = [
        columns[kept].astype(np.int64) * size + rows[kept]
        for (rows, columns), kept in zip(positions, lower, strict=True)
    ]
    union, places = np.unique(np.concatenate(keys), return_inverse=True)
    targets = [np.full(len(kept), len(union), np.uint32) for kept in lower]
    for own, kept, piece in zip(
        targets, lower, np.split(places, np.cumsum([len(key) for key in keys])), strict=False
    ):
        own[kept] = piece
    return np.searchsorted(union, np.arange(size + 1) * size), union % max(size, 1), targets


class ConstrainedFactor:
    """N(0, P⁻¹) given Nᵀx = 0, written as x = S z for white noise z. P need be definite only there."""

    def __init__(self, assembly: Assembly, values: Sequence[Array]) -> None:
        self.assembly, self.factor, self.null_space = assembly, assembly.borrow(), assembly.null_space
        self._values, data = values, assembly.add(values)
        try:
            self.factor.refactor_values(data)
        except NotPositiveDefiniteError as error:
            if error.index < assembly.size:
                raise
            raise np.linalg.LinAlgError(
                "the precision is singular even under the field's constraints"
            ) from None
        #: The log-determinant of P on the subspace, in an orthonormal basis.
        self.logdet = self.factor.logdet()
        if self.null_space is not None:
            self._strengths = data[assembly.pin_places[2]]
            self.logdet -= self.null_space.pinning.log_gram + float(np.log(self._strengths).sum())

    @staticmethod
    def of(precision: Precision) -> "ConstrainedFactor":
        pattern, null_space = precision.pattern, precision.null_space
        # The analysis lives as long as the pattern does.
        assembly = pattern.memo.get(
            ("assembly", null_space is None),
            lambda: Assembly(pattern.size, [(pattern.rows, pattern.columns)], null_space, reuse=False),
            depends=[null_space],
        )
        return ConstrainedFactor(assembly, [precision.values])

    def __del__(self) -> None:
        # The storage goes back for the next factorisation.
        self.assembly.give_back(self.factor)

    def _padded(self, b: Array) -> Array:
        assembly = self.assembly
        padded = np.zeros((len(assembly.diagonal), *b.shape[1:]))
        padded[: assembly.size] = b
        if len(assembly.zero_nodes):
            padded[assembly.zero_nodes] = 0
        return padded

    def _apply(self, operation: _core.Operation, b: Array) -> Array:
        if self.null_space is None:
            return self.factor._apply_to_copy(operation, b)
        return self.factor._apply(operation, self._padded(b))[: self.assembly.size]

    def color(self, z: Array) -> Array:
        """S z."""
        return self._apply(_core.Operation.SolveRootT, z)

    def whiten(self, b: Array) -> Array:
        """Sᵀ b."""
        return self._apply(_core.Operation.SolveRoot, b)

    def solve(self, b: Array) -> Array:
        """S Sᵀ b: the covariance times b."""
        return self._apply(_core.Operation.Solve, b)

    @cached_property
    def _matrix(self) -> sp.csr_array:
        data = self.assembly.add(self._values)
        data[self.assembly.diagonal[self.assembly.pins]] /= 2
        return _symmetric(self.assembly.matrix(data)).T

    def idle(self, z: Array) -> Array | None:
        """The part of z that S sends to zero. SᵀPS projects on the rest."""
        return None if self.null_space is None else z - self.whiten(self._matrix @ self.color(z))

    def in_white_terms(self) -> "ConstrainedFactor":
        return self

    def covariances(self) -> Array:
        """S Sᵀ at each of the assembly's entries."""
        entries = self.factor.inverse_entries()
        entries[self.assembly.diagonal[self.assembly.zero_nodes]] = 0
        return entries

    def draw_adjoint(self, z: Array, slope: Array) -> Array:
        """The M for which d(slopeᵀ S z − log|P| / 2) = −tr(M dP) / 2. With no slope it is `covariances`."""
        assembly = self.assembly
        entries = self.factor.draw_adjoint(self._padded(z), self._padded(slope))
        if self.null_space is not None:
            # S changes with the pins' strengths D, though S Sᵀ does not.
            pinned, crossed, released = assembly.pin_places
            entries[pinned] += (
                entries[pinned] + 2 * entries[crossed] + entries[released] - 1 / self._strengths
            )
            entries[assembly.diagonal[assembly.zero_nodes]] = 0
        return entries

    def variances(self) -> Array:
        """The diagonal of S Sᵀ."""
        variances = self.factor.variances()[: self.assembly.size]
        variances[self.assembly.zero_nodes] = 0
        return variances

    def generalised_inverse(self) -> sp.csc_array:
        """S Sᵀ on the pattern, for which d log|P| = tr(S Sᵀ dP)."""
        return _symmetric(self.assembly.matrix(self.covariances()))


def _symmetric(lower: sp.csc_array) -> sp.csc_array:
    return sp.csc_array(lower + sp.tril(lower, -1).T)


def prior_logdet(precision: Precision) -> float:
    return ConstrainedFactor.of(precision).logdet if precision.logdet is None else precision.logdet
