"""A dense term by the processes that underlie it, so that a field of low rank costs its rank."""

from bisect import bisect
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from itertools import accumulate

import numpy as np
import scipy.sparse as sp

from cofield._memo import Memo
from cofield._partials import Partials
from cofield._typing import Array, Indices, Mask
from cofield.fields.core._contract import Coregionalized
from cofield.fields.core._evaluation import terms_of
from cofield.fields.core._field import Field, summands_of
from cofield.fields.core._kernels import CovarianceTerm
from cofield.fields.parameters._names import Path
from cofield.fields.parameters._part import parameters_of
from cofield.inference.problem._parameters import Theta
from cofield.inference.problem._problem import Problem
from cofield.inference.solvers._kriging import Kriging
from cofield.inference.solvers._terms import Backward, Parts, RootedTerm, TermPredictor, streams
from cofield.linalg._adjoints import root_adjoint
from cofield.linalg._precision import ProjectionAdjoint, entry_rows, with_entries
from cofield.linalg._roots import LOG_TWO_PI, Root
from cofield.space._locations import Functionals, Locations

_ONE = np.ones((1, 1))


def _unit(term: CovarianceTerm) -> CovarianceTerm:
    """One of the term's processes."""
    return replace(term, loading=_ONE, pull_back_loading=lambda partials, where, adjoint: None)


def _own_locations(term: CovarianceTerm, where: Locations) -> tuple[Locations, Indices]:
    axes = [axis for axis, _ in term.kernels()]
    return where.along(axes[0]) if len(axes) == 1 else (where, np.arange(len(where)))


def process_size(field: Field, where: Locations) -> float:
    """The length of the vector, which is infinite if the field has no such form."""
    terms = terms_of(field)
    if terms is None or not all(term.pull_back_loading for term in terms):
        return np.inf
    return sum(len(_own_locations(term, where)[0]) * term.loadings(where).shape[2] for term in terms)


class _UnitCovariance:
    """That of one of a term's processes. A lone kernel's matrix needs no assembling."""

    def __init__(self, term: CovarianceTerm, values: Functionals) -> None:
        self.term, self.values, kernels = term, values, term.kernels()
        self.kernel = kernels[0][1] if len(kernels) == 1 else None
        if self.kernel is not None:
            self.matrix = self.kernel.kernel_matrix(values.where)
        else:
            self.matrix = np.zeros((len(values),) * 2)
            _unit(term).add_covariance(self.matrix, values, None)
        self.root = Root(self.matrix)

    def pull_back(self, partials: Partials, adjoint: Array) -> None:
        if self.kernel is None:
            _unit(self.term).pull_back(partials, self.values, adjoint)
        else:
            self.kernel.pull_back_kernel(partials, self.values.where, self.matrix, adjoint)


class _Process(Field, Coregionalized):
    term: CovarianceTerm

    def covariance_terms(self) -> list[CovarianceTerm]:
        return [_unit(self.term)]


class ProcessTerm(RootedTerm):
    """w = Σₖ Aₖ xₖ, and the vector holds the processes xₖ one after another."""

    def __init__(self, problem: Problem, k: int) -> None:
        super().__init__(problem, k)
        field = problem.parameters.general.fields[k]
        terms = terms_of(field) or []
        self.owners = [j for j, summand in enumerate(summands_of(field)) for _ in terms_of(summand) or ()]
        self.ranks = [term.loadings(self.where).shape[2] for term in terms]
        own = [_own_locations(term, self.where) for term in terms]
        self.values, self.indices = (
            [Functionals.every(where, 1) for where, _ in own],
            [index for _, index in own],
        )
        self.ends = list(
            accumulate(
                (len(values) * rank for values, rank in zip(self.values, self.ranks, strict=True)), initial=0
            )
        )
        self.size, self.predictor_rows = self.ends[-1], self.ends[-1]
        self.block_sizes = np.repeat(list(map(len, self.values)), self.ranks).tolist()
        columns = [
            start + index[:, None] + len(values) * np.arange(rank)
            for start, index, values, rank in zip(
                self.ends, self.indices, self.values, self.ranks, strict=False
            )
        ]
        #: For each location, where it finds each process in the vector.
        self.columns = np.hstack(columns)
        self._latest: tuple[Array, sp.csr_array] | None = None
        self._memo = Memo()

    def _terms(self, theta: Theta) -> list[CovarianceTerm]:
        return self._memo.get("terms", lambda: terms_of(theta.fields[self.k]) or [], [theta])

    def _covariances(self, theta: Theta) -> list[_UnitCovariance]:
        return self._memo.get(
            "covariances", lambda: list(map(_UnitCovariance, self._terms(theta), self.values)), [theta]
        )

    def loadings(self, theta: Theta) -> Array:
        """Those of each location and outcome on each process."""
        terms = self._terms(theta)
        if any(callable(term.loading) for term in terms):
            return np.concatenate([term.loadings(self.where) for term in terms], axis=2)
        return np.concatenate([term.loading for term in terms], axis=1)[None].repeat(len(self.where), axis=0)

    @cached_property
    def _pattern(self) -> sp.csr_array:
        columns = self.columns.repeat(self.p, axis=0)
        starts = np.arange(len(columns) + 1) * columns.shape[1]
        return sp.csr_array((np.ones(columns.size), columns.ravel(), starts), (len(columns), self.size))

    def projection(self, theta: Theta) -> sp.csr_array:
        loadings, latest = self.loadings(theta), self._latest
        if latest is None or not np.array_equal(latest[0], loadings):
            latest = self._latest = loadings, with_entries(self._pattern, loadings.flatten())
        return latest[1]

    def roots(self, theta: Theta) -> list[Root]:
        distinct = self._covariances(theta)
        return [each.root for each, rank in zip(distinct, self.ranks, strict=True) for _ in range(rank)]

    def root(self, theta: Theta, process: int) -> Root:
        """One of those alone."""
        j = bisect(list(accumulate(self.ranks)), process)
        return _UnitCovariance(self._terms(theta)[j], self.values[j]).root

    def sites_of(self, process: int) -> Indices:
        """For each location, which of that process's values it reads."""
        return self.columns[:, process] - sum(self.block_sizes[:process])

    def kernel_parameters(self) -> list[set[Path]]:
        """For each process, the parameters of its kernels."""
        theta = self.parameters.general
        paths = {(id(owner), path[-1]): path for path, owner, _, _ in parameters_of(theta.fields[self.k])}
        owned = (
            {
                (id(owner), path[-1])
                for _, kernel in term.kernels()
                for path, owner, _, _ in parameters_of(kernel)
            }
            for term in self._terms(theta)
        )
        found = [{(self.k, *paths[key]) for key in keys & paths.keys()} for keys in owned]
        return [each for each, rank in zip(found, self.ranks, strict=True) for _ in range(rank)]

    def pull_back_roots(self, partials: Partials, theta: Theta, adjoints: Sequence[Array]) -> None:
        firsts = accumulate(self.ranks, initial=0)
        for covariance, first, rank in zip(self._covariances(theta), firsts, self.ranks, strict=False):
            covariance.pull_back(partials, reduce(np.add, adjoints[first : first + rank]))

    def _pull_back_loadings(
        self, partials: Partials, terms: Sequence[CovarianceTerm], adjoint: Array
    ) -> None:
        for term, first, rank in zip(terms, accumulate(self.ranks, initial=0), self.ranks, strict=False):
            assert term.pull_back_loading is not None
            own = adjoint[:, :, first : first + rank]
            term.pull_back_loading(partials, self.where, own if callable(term.loading) else own.sum(axis=0))

    def pull_back_projection(self, partials: Partials, theta: Theta, adjoint: ProjectionAdjoint) -> None:
        if not self.has_constant_projection:
            entries = adjoint(entry_rows(self._pattern), self._pattern.indices)
            self._pull_back_loadings(
                partials, self._terms(theta), entries.reshape(len(self.where), self.p, -1)
            )

    def log_prior(self, theta: Theta, v: Array) -> tuple[float, Array, Backward]:
        terms, covariances, loadings = self._terms(theta), self._covariances(theta), self.loadings(theta)
        whites = [
            v[start:stop].reshape(rank, -1).T
            for start, stop, rank in zip(self.ends, self.ends[1:], self.ranks, strict=False)
        ]
        processes = np.concatenate(
            [each.root.dot(white).T.ravel() for each, white in zip(covariances, whites, strict=True)]
        )[self.columns]

        def backward(partials: Partials, slope: Array) -> Array:
            slope = slope.reshape(-1, self.p)
            self._pull_back_loadings(partials, terms, slope[:, :, None] * processes[:, None])
            in_x, in_v = (
                np.bincount(
                    self.columns.ravel(), np.einsum("ip,ipr->ir", slope, loadings).ravel(), self.size
                ),
                [],
            )
            for covariance, white, start in zip(covariances, whites, self.ends, strict=False):
                own = in_x[start : start + white.size].reshape(white.T.shape).T.astype(float)
                in_v.append(covariance.root.t_dot(own).T.ravel())
                covariance.pull_back(partials, root_adjoint(covariance.root, white, own))
            return np.concatenate(in_v) - v

        return (
            -(v.dot(v) + len(v) * LOG_TWO_PI) / 2,
            np.einsum("ipr,ir->ip", loadings, processes).ravel(),
            backward,
        )

    def entries_of(self, parts: Collection[int]) -> Mask:
        return np.isin(self.owners, list(parts)).repeat(np.diff(self.ends))

    def predictor(self, theta: Theta, new: Locations, joint: bool, parts: Parts) -> TermPredictor:
        pieces = []
        for term, values, owner, start in zip(
            self._terms(theta), self.values, self.owners, self.ends, strict=False
        ):
            if parts is None or owner in parts:
                own, index = _own_locations(term, new)
                kriging = Kriging(
                    _Process(term), values, _UnitCovariance(term, values).root.solve, own, joint
                )
                pieces.append((kriging, index, term.loadings(new), start, len(values)))

        def draw(x: Array, rng: np.random.Generator) -> Array:
            total, stream = np.zeros((len(new), self.p)), streams(rng)
            for kriging, index, loadings, start, count in pieces:
                for r in range(loadings.shape[2]):
                    total += (
                        loadings[:, :, r]
                        * kriging.draw(x[start + r * count :][:count], stream(start, r))[index]
                    )
            return total

        return draw
