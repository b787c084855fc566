"""The base of fields v = M(s, t) u, where u is any other field and the matrix M varies over the locations."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from cofield._partials import Partials
from cofield._typing import Array
from cofield.fields.core._contract import (
    Coregionalized,
    HasComponentCovariance,
    HasLocalCovariances,
    Kernel,
    MarkovField,
)
from cofield.fields.core._evaluation import (
    add_covariance,
    covariance_of,
    extended,
    is_markov,
    is_unbounded,
    markov_of,
    pull_back_covariance,
    terms_of,
    variances_of,
)
from cofield.fields.core._field import Field
from cofield.fields.core._kernels import CovarianceTerm
from cofield.fields.parameters._part import copied
from cofield.fields.point._lmc import column_terms
from cofield.fields.point._mixing import Repeated
from cofield.linalg._constrained_factor import prior_logdet
from cofield.linalg._loading import LoadedProjection, loaded_form
from cofield.linalg._precision import MarkovForm, Precision, selection
from cofield.space._locations import Functionals, Locations

# M at n locations is an (n, p, q) array or, if it is diagonal, an (n, p) or (n, 1) one.


def _times(matrices: Array, values: Array) -> Array:
    """M times a (q, r) matrix at each location."""
    return matrices[:, :, None] * values if matrices.ndim == 2 else matrices @ values


def _pull_back_product(matrices: Array, values: Array, adjoint: Array) -> tuple[Array, Array]:
    """The adjoints of the two arguments of `_times`."""
    if matrices.ndim == 2:
        in_matrices, in_values = (adjoint * values).sum(axis=2), matrices[:, :, None] * adjoint
        in_matrices = in_matrices if matrices.shape[1] > 1 else in_matrices.sum(axis=1, keepdims=True)
    else:
        in_matrices, in_values = adjoint @ values.swapaxes(-1, -2), matrices.transpose(0, 2, 1) @ adjoint
    return in_matrices, in_values if values.ndim == 3 else in_values.sum(axis=0)


def loaded_terms(
    terms: list[CovarianceTerm],
    matrices: Callable[[Locations], Array],
    add_adjoint: Callable[[Partials, Locations, Array], None],
) -> list[CovarianceTerm]:
    """`add_adjoint` receives each term's share of the adjoint of M."""

    def inner(term: CovarianceTerm, where: Locations) -> Array:
        return term.loading(where) if callable(term.loading) else term.loading

    def loading(term: CovarianceTerm, where: Locations) -> Array:
        return _times(matrices(where), inner(term, where))

    def pull_back(term: CovarianceTerm, partials: Partials, where: Locations, adjoint: Array) -> None:
        assert term.pull_back_loading is not None
        in_matrices, in_loading = _pull_back_product(matrices(where), inner(term, where), adjoint)
        add_adjoint(partials, where, in_matrices)
        term.pull_back_loading(partials, where, in_loading)

    return [
        replace(
            term,
            loading=partial(loading, term),
            pull_back_loading=term.pull_back_loading and partial(pull_back, term),
        )
        for term in terms
    ]


class Processes(Repeated):
    """Independent processes of variance 1."""

    correlations: Any

    def covariance_terms(self) -> list[CovarianceTerm]:
        correlations = self.correlations if self._given() else [self.correlations]
        return column_terms(self, np.eye(len(correlations)), correlations, lambda partials, adjoint: None)


def as_field(given: Field | Kernel | Sequence[Kernel], count: int | None) -> Field:
    """A field as it is, or independent processes with these correlations; `count` of one given alone."""
    if isinstance(given, Field):
        return given
    return Processes([given] * count if count and not isinstance(given, list | tuple) else given)


def with_count(field: Field, count: int | None) -> Field:
    """The field, with a correlation that was given alone repeated once the number of processes is known."""
    return as_field(field.correlations, count) if isinstance(field, Processes) and field.p is None else field


class Loaded(Field, MarkovField, Coregionalized, HasLocalCovariances, HasComponentCovariance):
    """C(s, s') = M(s) C_u(s, s') M(s')ᵀ. A subclass states M."""

    field: Any

    def _matrices(self, where: Locations) -> Array:
        raise NotImplementedError

    def _pull_back_matrices(self, partials: Partials, where: Locations, adjoint: Array) -> None:
        """A subclass whose M has parameters states this."""

    def _pull_back_theta(self, partials: Partials, where: Locations, adjoint: Array) -> None:
        """By differences of M alone, for a subclass with a user's own function of `theta`."""
        if partials.wants(self, "theta"):
            gradient = self.domains()["theta"].gradient(
                lambda theta: float(np.vdot(adjoint, copied(self, {"theta": theta})._matrices(where))),
                vars(self)["theta"],
            )
            partials.add(self, "theta", gradient)

    def _add_adjoint(self, partials: Partials, where: Locations, adjoint: Array) -> None:
        finish = partial(self._pull_back_matrices, partials, where)
        partials.buffer((id(self), id(where)), adjoint.shape, finish)[...] += adjoint

    def _check(self) -> None:
        if not isinstance(self.field, Field):
            raise TypeError(f"{type(self).__name__} needs a field such as cf.LMC(...), not {self.field!r}")
        if is_unbounded(self.field):
            raise ValueError(f"{type(self).__name__} needs a covariance, which an unbounded variogram lacks")

    def covariance_terms(self) -> list[CovarianceTerm] | None:
        terms = terms_of(self.field)
        return None if terms is None else loaded_terms(terms, cache(self._matrices), self._add_adjoint)

    def _underneath(self, rows: Functionals) -> Functionals:
        """The same functionals, as those of u."""
        matrices = self._matrices(rows.where)[rows.index]
        loading = rows.loading * matrices if matrices.ndim == 2 else (rows.loading[:, None] @ matrices)[:, 0]
        return Functionals(rows.where, rows.index, np.ascontiguousarray(loading))

    def add_covariance(self, out: Array, rows: Functionals, columns: Functionals | None) -> None:
        second = None if columns is None else self._underneath(columns)
        add_covariance(self.field, out, self._underneath(rows), second)

    def pull_back_covariance(self, partials: Partials, rows: Functionals, weights: Array) -> None:
        if terms_of(self.field) is not None:
            return super().pull_back_covariance(partials, rows, weights)
        under, matrices = self._underneath(rows), self._matrices(rows.where)
        pull_back_covariance(self.field, partials, under, weights)
        # Functional i has the weights lᵢ on u, whose adjoint is 2 Σₖ Wᵢₖ Cov(u(sᵢ), functional k).
        slopes = np.column_stack(
            [
                2
                * (
                    weights
                    * covariance_of(self.field, replace(under, loading=np.tile(unit, (len(rows), 1))), under)
                ).sum(axis=1)
                for unit in np.eye(under.loading.shape[1])
            ]
        )
        adjoint = (rows.transposed @ slopes).reshape(len(rows.where), -1, slopes.shape[1])
        self._add_adjoint(
            partials, rows.where, _pull_back_product(matrices, np.eye(slopes.shape[1]), adjoint)[0]
        )
        return None

    def local_covariances(self, where: Locations) -> Array:
        matrices = self._matrices(where)
        return _times(matrices, _times(matrices, variances_of(self.field, where)).transpose(0, 2, 1))

    def component_covariance(self) -> None:
        return None

    def prefers_markov(self) -> bool | None:
        return is_markov(self.field)

    def markov_form(self, where: Locations) -> MarkovForm:
        inner, matrices = markov_of(self.field, where), self._matrices(where)
        memo = self._memo.beside(where.memo)
        if self._bound_p is None and (direct := self._direct(inner, matrices, where)) is not None:
            return direct
        return loaded_form(
            inner, matrices, memo, lambda partials, adjoint: self._add_adjoint(partials, where, adjoint)
        )

    def _direct(self, inner: MarkovForm, matrices: Array, where: Locations) -> MarkovForm | None:
        """The precision M⁻ᵀ Q M⁻¹ of the values themselves, which a density needs, if there is one."""
        projection, size = inner.projection, len(where) * (self.p or 1)
        reorders = (
            projection.shape == (size, size) and len(np.unique(projection.indices)) == projection.nnz == size
        )
        if inner.precision.null_space or not (reorders and (projection.data == 1).all()):
            return None
        blocks = _times(matrices, np.eye(self.p or 1))
        signs, logdets = np.linalg.slogdet(blocks)
        if not signs.all():
            return None
        identity = where.memo.get(("all values", size), lambda: selection(np.arange(size), size))
        back = projection.T @ LoadedProjection(blocks.shape, identity)(np.linalg.inv(blocks), identity)
        logdet = prior_logdet(inner.precision) - 2 * float(logdets.sum())
        matrix = back.T @ inner.precision.matrix() @ back
        return MarkovForm(Precision.of((matrix + matrix.T) / 2, self._memo, logdet), identity)

    def extend_markov(self, where: Locations, x: Array, new: Locations, rng: np.random.Generator) -> Array:
        return _times(self._matrices(new), extended(self.field, where, x, new, rng)[:, :, None])[:, :, 0]
