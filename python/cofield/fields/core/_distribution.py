"""A field at fixed locations: density, gradient and draws."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from cofield._cells import warn_if_reordered
from cofield._memory import require_memory
from cofield._typing import Array, Matrix, Parameter, Seed
from cofield.fields.core._approximate_kernel import draws_in_order, is_approximate
from cofield.fields.core._contract import BaseField
from cofield.fields.core._evaluation import (
    add_covariance,
    axes_of,
    covariance_of,
    graph_of,
    is_markov,
    is_unbounded,
    markov_of,
    operators_of,
)
from cofield.fields.parameters._access import gradient_of
from cofield.fields.parameters._names import Named
from cofield.fields.parameters._part import names_of
from cofield.linalg import Factor, NotPositiveDefiniteError, cholesky
from cofield.linalg._constrained_factor import ConstrainedFactor, prior_logdet
from cofield.linalg._elimination import Elimination, Exact, NoDensityError
from cofield.linalg._precision import MarkovForm
from cofield.linalg._roots import LOG_TWO_PI
from cofield.space import Graph
from cofield.space._frozen import cache_of
from cofield.space._locations import Functionals, Locations, as_locations


def locate(field: BaseField, sites: Any, time: Any) -> Locations:
    """The locations that `field.on(sites, time=time)` means."""
    graph = graph_of(field)
    if sites is not None and (graph is None or isinstance(sites, Locations)):
        places = (
            Locations(time=sites) if axes_of(field) == {"time"} and np.ndim(sites) else as_locations(sites)
        )
    elif sites is not None:
        raise ValueError(f"{type(field).__name__} is on a graph, so it takes no sites")
    elif graph is not None:
        places = cache_of(graph).get("locations") or cache_of(graph).setdefault(
            "locations", Locations(areas=range(graph.n))
        )
    elif time is not None and axes_of(field) == {"time"}:
        return Locations(time=time)
    else:
        raise ValueError(f"{type(field).__name__} is not on a graph, so it needs locations: use .on(sites)")
    if time is None:
        return places
    grid = places.take(np.tile(np.arange(len(places)), len(time)))
    return grid.replace(time=np.repeat(time, len(places)))


def as_values(x: ArrayLike, n: int, p: int, graph: Graph | None = None) -> Array:
    """A field's values as a finite (n, p) array."""
    if graph is not None and hasattr(x, "iloc"):
        warn_if_reordered(x, graph.ids, "x", "the graph's ids")
    values = np.asarray(x, dtype=float)
    if values.shape not in ((n, p), (n * p,)):
        raise ValueError(f"x must have shape ({n}, {p}), one row for each location, not {values.shape}")
    if not math.isfinite(values.sum()) and not np.isfinite(values).all():
        raise ValueError(f"x is not finite in row {np.flatnonzero(~np.isfinite(values))[0] // p}")
    return np.ascontiguousarray(values.reshape(n, p))


def singular_covariance(rows: Functionals, index: int) -> ValueError:
    """The error for a covariance that failed at one functional, naming its site and the nearest other."""
    site, sites = rows.index[index], rows.where.sites
    at = f"location {site}"
    if (rows.loading[rows.index == site] == rows.loading[index]).all(axis=1).sum() > 1:
        at = at if sites is None else f"the site {sites[site].tolist()}"
        return ValueError(
            f"{at} has several rows for one outcome; they share the field and any nugget, so they need noise"
        )
    if sites is not None and len(sites) > 1:
        distances = np.linalg.norm(sites - sites[site], axis=1)
        distances[site] = math.inf
        nearest = distances.argmin()
        at = f"the site {sites[site].tolist()}, {distances[nearest]:.3g} from {sites[nearest].tolist()}"
    return ValueError(
        f"the covariance is singular at {at}: sites repeat or nearly coincide, the correlation is very "
        "smooth, or the field has reduced rank. Add cf.Nugget() or noise"
    )


class _Dense:
    """Stands in for `Exact` where no value has a node of its own."""

    def __init__(self, factor: Factor) -> None:
        self.logdet, self.solve = factor.logdet(), factor.solve


class Distribution:
    """x ~ N(0, C), where x is the (n, p) array of a field's values at n locations. See `Field.on`."""

    def __init__(self, field: BaseField, where: Locations) -> None:
        self.field, self.locations = field, where
        self.shape = len(where), field.p or 1

    def __repr__(self) -> str:
        return f"<{self.field!r} at {self.shape[0]} locations>"

    def at(self, values: Mapping[str, Parameter] | None = None, /, **named: Parameter) -> "Distribution":
        """The same locations with other parameters."""
        return Distribution(self.field.at(values, **named), self.locations)

    @cached_property
    def _form(self) -> MarkovForm | None:
        self.field._require_fixed()
        if is_unbounded(self.field):
            raise ValueError("a field with an unbounded variogram has no distribution; use it in cf.cokrige")
        markov, on_sites = is_markov(self.field), self.locations.sites is not None
        if markov is False or (markov is None and on_sites):
            return None
        form = markov_of(self.field, self.locations)
        # A field on a mesh is sparse at its vertices, and not at sites interpolated between them.
        return None if on_sites and not (self._is_direct(form) or is_approximate(self.field)) else form

    @property
    def _rows(self) -> Functionals:
        return Functionals.every(self.locations, self.shape[1])

    @cached_property
    def _factor(self) -> Factor:
        try:
            return cholesky(self.covariance(), triangle="lower")
        except NotPositiveDefiniteError as error:
            raise singular_covariance(self._rows, error.index) from error

    def _is_direct(self, form: MarkovForm) -> bool:
        """Whether the Markov vector is the values themselves, in some order."""
        projection = form.projection

        def check() -> bool:
            square = projection.shape[0] == projection.shape[1]
            single = (
                len(np.unique(projection.indices)) == projection.nnz and np.diff(projection.indptr).max() <= 1
            )
            return bool(square and single and (projection.data == 1).all())

        return self.field._memo.get("direct", check, depends=[projection])

    def _exact(self, form: MarkovForm) -> "Exact | _Dense":
        sources = form.projection, form.precision.null_space
        try:
            elimination = self.field._memo.get("exact", lambda: Elimination(*sources), sources)
        except NoDensityError:
            if not is_approximate(self.field):
                raise
            return _Dense(self._factor)
        return Exact(form.precision, elimination)

    def _values(self, x: ArrayLike) -> Array:
        return as_values(x, *self.shape, graph_of(self.field) if hasattr(x, "iloc") else None).ravel()

    def _evaluate(self, x: Array, form: MarkovForm | None) -> tuple[float, Array]:
        """The log-density and Q x."""
        rank = len(x)
        if form is None:
            logdet, scaled = -self._factor.logdet(), self._factor.solve(x)
        elif self._is_direct(form):
            logdet, rank = prior_logdet(form.precision), form.precision.rank
            scaled = form.projection @ (form.precision.matrix() @ (form.projection.T @ x))
        else:
            exact = self._exact(form)
            logdet, scaled = -exact.logdet, exact.solve(x)
        return (logdet - rank * LOG_TWO_PI - float(x @ scaled)) / 2, scaled

    def logpdf(self, x: ArrayLike) -> float:
        """(log|Q| − r log 2π − xᵀQx) / 2, with the rank r and generalised determinant of an intrinsic Q."""
        return self._evaluate(self._values(x), self._form)[0]

    def logpdf_and_grad(self, x: ArrayLike) -> tuple[float, Named]:
        """The log-density, and its gradient for "x" and for each continuous parameter by name.

        The linear algebra is differentiated exactly, and the matrix's entries by central differences.
        """
        flat, where, form = self._values(x), self.locations, self._form
        value, scaled = self._evaluate(flat, form)
        if form is None:
            # d log p = ½ tr((α αᵀ − C⁻¹) dC) with α = C⁻¹x, summed here over the lower triangle.
            adjoint = np.tril(np.outer(scaled, scaled) - self._factor.selected_inverse())
            adjoint[np.diag_indices(len(flat))] /= 2

            def linearised(field: BaseField) -> float:
                covariance = np.zeros_like(adjoint)
                add_covariance(field, covariance, self._rows, None)
                return float(np.vdot(adjoint, covariance))

        elif form.precision.logdet is None and self._is_direct(form):
            inverse, latent = (
                ConstrainedFactor.of(form.precision).generalised_inverse(),
                form.projection.T @ flat,
            )

            def linearised(field: BaseField) -> float:
                matrix = markov_of(field, where).precision.matrix()
                return float(inverse.multiply(matrix).sum() - latent @ (matrix @ latent)) / 2

        else:

            def linearised(field: BaseField) -> float:
                return Distribution(field, where)._evaluate(flat, markov_of(field, where))[0]

        gradients = names_of(self.field).gradients(gradient_of(self.field, linearised))
        gradients["x"] = -scaled.reshape(np.shape(x))
        return value, gradients

    def sample(self, size: int | None = None, rng: Seed = None) -> Array:
        """Draws of shape (n, p), or (size, n, p). Those of an intrinsic field meet its constraints."""
        generator, count = np.random.default_rng(rng), 1 if size is None else size
        self.field._require_fixed()
        if (draws := draws_in_order(self.field, self.locations, count, generator)) is not None:
            draws = np.moveaxis(draws, 2, 0)
        elif (form := sparse_form(self)) is None:
            operators = operators_of(self.field, self.locations)
            draws = np.array([sum(operator.draw(generator) for operator in operators) for _ in range(count)])
        else:
            z = generator.standard_normal((count, form.projection.shape[1]))
            draws = (form.projection @ ConstrainedFactor.of(form.precision).color(z.T)).T
        return draws.reshape(self.shape if size is None else (size, *self.shape))

    def _identity(self) -> Array:
        size = math.prod(self.shape)
        require_memory(
            32 * size * size, f"a dense {size:,} × {size:,} matrix", "logpdf and sample do without it"
        )
        return np.eye(size)

    def precision(self) -> Matrix:
        """The precision of `x.ravel()`: sparse for a field on a graph, dense for one on sites.

        That of a sum of areal fields is full; its density and draws do not form it.
        """
        form = self._form
        if form is None:
            return self._factor.selected_inverse()
        if not self._is_direct(form):
            full = self._exact(form).solve(self._identity())
            return sp.csc_array((full + full.T) / 2)
        matrix, entries = form.precision.matrix(), form.projection.tocoo()
        order = np.arange(matrix.shape[0])
        if (entries.row == entries.col).all():
            return matrix
        unread = np.setdiff1d(order, entries.col)
        order[np.setdiff1d(order, entries.row)], order[entries.row] = unread, entries.col
        return matrix[order][:, order].sorted_indices()

    def covariance(self) -> Array:
        """The dense covariance of `x.ravel()`, under its constraints if the field is intrinsic."""
        form = self._form
        if form is None:
            return covariance_of(self.field, self._rows)
        half = ConstrainedFactor.of(form.precision).whiten(form.projection.T @ self._identity())
        return half.T @ half


def sparse_form(distribution: Distribution) -> MarkovForm | None:
    """The Markov form to draw with, if that is the better one."""
    form, field = distribution._form, distribution.field
    return markov_of(field, distribution.locations) if form is None and is_markov(field) else form


def direct_form(distribution: Distribution) -> MarkovForm | None:
    """The Markov form, if its vector is the values themselves."""
    form = distribution._form
    return form if form is not None and distribution._is_direct(form) else None
