"""The base of fields on a graph."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from cofield._typing import Array, MatrixLike, Numbers, Parameter
from cofield.fields.core._contract import SPACE, MarkovField, Support
from cofield.fields.core._distribution import Distribution, as_values, locate
from cofield.fields.core._field import Field
from cofield.fields.parameters._names import Named
from cofield.fields.parameters._part import names_of
from cofield.linalg._null_space import NullSpace, null_vectors, require_null_vectors
from cofield.linalg._precision import FormPullBack, MarkovForm, Precision, selection
from cofield.space import Graph
from cofield.space._locations import Locations, Where

# By parameter, with None where it has no derivative.
Gradients = dict[str, Numbers | None]


class ArealField(Field, MarkovField):
    """x ~ N(0, Q⁻¹) on the areas of a graph, for a sparse precision Q.

    To write one, list its parameters as annotations, and state `domains` and `sparse_precision`. An
    intrinsic one also states `null_space`.
    """

    graph: Graph

    def __post_init__(self) -> None:
        if not isinstance(self.graph, Graph):
            raise TypeError(
                f"{type(self).__name__} needs a Graph first, not {type(self.graph).__name__}: "
                "wrap neighbour weights in cf.Graph(W)"
            )
        super().__post_init__()

    def sparse_precision(self) -> MatrixLike:
        """The site-major (n p, n p) precision at the current parameters."""
        raise NotImplementedError(f"{type(self).__name__} does not define sparse_precision(self)")

    def null_space(self) -> ArrayLike | None:
        """For an intrinsic field, the (n p, k) columns that span the null space of the precision.

        The field is constrained to be orthogonal to them. They may not depend on the parameters.
        """
        return None

    def _null_space(self) -> NullSpace | None:
        def build() -> NullSpace | None:
            if (given := self.null_space()) is None:
                return None
            vectors = null_vectors(given, self.graph.n * (self.p or 1))[0]
            require_null_vectors(self.sparse_precision(), vectors)
            # A vector with one entry holds that value at zero, so the others need not.
            alone = np.count_nonzero(vectors, axis=0) == 1
            vectors[np.ix_(vectors[:, alone].any(axis=1), ~alone)] = 0
            return NullSpace(sp.csc_array(vectors)) if vectors.size else None

        return self._memo.get(("null space", self.p), build)

    def _precision(self) -> Precision:
        return self._with_gradient()[0]

    def _with_gradient(self) -> tuple[Precision, FormPullBack | None]:
        """The precision, and the way back from its adjoint if that is known."""
        return Precision.of(self.sparse_precision(), self._memo, null_space=self._null_space()), None

    def supported_on(self) -> Support:
        return SPACE | Support(graph=self.graph)

    def _projection(self, where: Locations, p: int) -> sp.csr_array:
        n = self.graph.n
        every = where.memo.get(("areas", n, p), lambda: selection(where.areas, n, p))
        if (null_space := self._null_space()) is None or not len(null_space.zero_nodes):
            return every
        free = sp.diags_array(1.0 * ~np.isin(np.arange(n * p), null_space.zero_nodes))
        return self._memo.beside(where.memo).get(("free", p), lambda: sp.csr_array(every @ free))

    def markov_form(self, where: Locations) -> MarkovForm:
        precision, pull_back = self._with_gradient()
        return MarkovForm(precision, self._projection(where, self.p or 1), pull_back)


class ClosedFormField(ArealField):
    """A field whose density and gradient are worked out by hand, and do without assembling Q."""

    def _logpdf(self, x: Array) -> float:
        return self._logpdf_and_grad(x)[0]

    def _logpdf_and_grad(self, x: Array) -> tuple[float, Array, Gradients]:
        """For x of shape (n, p): the log-density, its gradient in x, and that for each parameter or None."""
        raise NotImplementedError

    def _values(self, x: ArrayLike) -> Array:
        self._require_fixed()
        return as_values(x, self.graph.n, self.p or 1, self.graph)

    def logpdf(self, x: ArrayLike, sites: Where | None = None) -> float:
        """(log|Q| − r log 2π − xᵀQx) / 2, with the rank r and generalised determinant of an intrinsic Q."""
        return self._logpdf(self._values(x)) if sites is None else super().logpdf(x, sites)

    def logpdf_and_grad(self, x: ArrayLike, sites: Where | None = None) -> tuple[float, Named]:
        """The log-density, and its gradient for "x" and for each continuous parameter by name."""
        if sites is not None:
            return super().logpdf_and_grad(x, sites)
        value, slope, partials = self._logpdf_and_grad(self._values(x))
        gradients = names_of(self).gradients({(key,): partial for key, partial in partials.items()})
        gradients["x"] = slope.reshape(np.shape(x))
        return value, gradients

    def on(self, sites: Where | None = None, *, time: ArrayLike | None = None) -> Distribution:
        """The distribution of the field's (n, p) values on the areas of its graph."""
        whole = sites is None and time is None
        return OnGraph(self, locate(self, None, None)) if whole else super().on(sites, time=time)


class OnGraph(Distribution):
    """A field on all its areas, where its closed forms hold."""

    field: ClosedFormField

    def at(self, values: Mapping[str, Parameter] | None = None, /, **named: Parameter) -> Distribution:
        return OnGraph(self.field.at(values, **named), self.locations)

    def logpdf(self, x: ArrayLike) -> float:
        return self.field.logpdf(x)

    def logpdf_and_grad(self, x: ArrayLike) -> tuple[float, Named]:
        return self.field.logpdf_and_grad(x)


def closed_form(field: ClosedFormField, x: Array) -> tuple[float, Array, Gradients]:
    """The log-density of unchecked (n, p) values, its gradient in them, and that for each parameter."""
    return field._logpdf_and_grad(x)
