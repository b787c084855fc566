"""Where the entries lie in Z = [A P, X], in the responses' precision W, and in G = ZᵀWZ.

A reads the terms' values, P projects the latent vector onto those, and X is β's design. Only P's pattern
matters here, so a proposal that changes its entries costs no sparse algebra.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

import cofield._core as _core
from cofield._typing import Array, Indices
from cofield.inference.problem._errors import Errors
from cofield.inference.problem._problem import Problem
from cofield.linalg._precision import Pattern, compact, entry_rows, with_entries


def _keys(matrix: sp.csr_array) -> Indices:
    """They are in order if the matrix's rows are."""
    return entry_rows(matrix) * matrix.shape[1] + matrix.indices


def _ones(matrix: sp.csr_array) -> sp.csr_array:
    """So that a product's pattern does not depend on what happens to cancel."""
    return compact(sp.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape))


class Layout:
    def __init__(self, problem: Problem, errors: Errors, projection: sp.csr_array) -> None:
        self.projection, self._reading = projection, problem.observation_matrix
        fixed, first, count = sp.csr_array(problem.coefficients.design), projection.shape[1], len(problem.y)
        reach = sp.hstack([abs(self._reading) @ _ones(projection), _ones(fixed)], format="csr")
        self._design, self._links = (
            reach.sorted_indices(),
            sum(errors.indicators, sp.eye_array(count, format="csr")).sorted_indices(),
        )
        #: The row and column of each of Z's entries.
        self.size, self.columns = reach.shape[1], self._design.indices
        self.rows = entry_rows(self._design).astype(self.columns.dtype)
        # It keeps the entries that P does not affect.
        self._design.data[:] = 0
        self._design.data[self.columns >= first] = fixed.data
        lower, prior = (
            sp.tril(reach.T @ (self._links @ reach), format="coo"),
            sp.tril(sp.coo_array(problem.coefficients.precision), format="coo"),
        )
        in_prior = (prior.row.astype(np.int64) + first) * self.size + prior.col + first
        keys = np.union1d(lower.row.astype(np.int64) * self.size + lower.col, in_prior)
        self.pattern = Pattern(self.size, *np.divmod(keys, self.size))
        #: β's prior precision on the pattern.
        self.prior = np.zeros(len(keys))
        self.prior[np.searchsorted(keys, in_prior)] = prior.data
        lower_rows = np.searchsorted(self.pattern.rows, np.arange(self.size + 1)), self.pattern.columns
        patterns = [(each.indptr, each.indices) for each in (self._design, self._links)]
        self.equations = _core.NormalEquations(
            *(tuple(part.astype(np.uintp) for part in each) for each in (*patterns, lower_rows))
        )
        links = _keys(self._links)
        #: Among W's entries: the diagonal, and those of each of the errors' indicators.
        self.diagonal = np.searchsorted(links, np.arange(count) * (count + 1))
        self.indicated = [np.searchsorted(links, _keys(each)) for each in errors.indicators]
        self.link_count = len(links)

    def _make_spreading(self) -> sp.csr_array:
        """The map from P's entries to Z's."""
        reading, projection = sp.coo_array(self._reading, copy=True), self.projection
        reading.eliminate_zeros()
        counts = np.diff(projection.indptr)[reading.col]
        source = np.arange(len(counts)).repeat(counts)
        entries = (projection.indptr[reading.col] - np.cumsum(counts) + counts)[source] + np.arange(
            len(source)
        )
        keys = reading.row[source].astype(np.int64) * self.size + projection.indices[entries]
        places = np.searchsorted(_keys(self._design), keys)
        return sp.csr_array((reading.data[source], (places, entries)), (len(self.rows), projection.nnz))

    spreading = cached_property(_make_spreading)

    @cached_property
    def gathering(self) -> sp.csr_array:
        return self.spreading.T.tocsr()

    @cached_property
    def linked_rows(self) -> tuple[Indices, Indices]:
        """The row and column of each of W's entries."""
        return entry_rows(self._links), self._links.indices

    def design(self, projection: sp.csr_array, once: bool) -> sp.csr_array:
        """If it is needed only `once`, the map, which is larger than Z, is not kept."""
        spreading = self._make_spreading() if once else self.spreading
        return with_entries(self._design, spreading @ projection.data + self._design.data)

    def weights(self, values: Array) -> sp.csr_array:
        return with_entries(self._links, values)

    @cached_property
    def _sorted_entries(self) -> tuple[Indices, Indices]:
        order = np.argsort(keys := _keys(self.projection), kind="stable")
        return keys[order], order

    def entries_at(self, rows: Indices, columns: Indices) -> Indices:
        """The positions of some of P's entries."""
        keys, order = self._sorted_entries
        return order[np.searchsorted(keys, rows.astype(np.int64) * self.projection.shape[1] + columns)]
