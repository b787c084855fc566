"""What every field offers, and what a new one has to state."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from cofield._memory import require_memory
from cofield._typing import Array, Seed
from cofield.fields._locations import Axis, Functionals, Locations, as_locations
from cofield.fields._names import Named
from cofield.fields._paired import local_covariances
from cofield.fields._part import Part
from cofield.fields._precision import Markov
from cofield.fields._terms import Kernel, MatrixAt, Term, TermAt
from cofield.space import Graph

if TYPE_CHECKING:
    from cofield.fields._distribution import Distribution


class Field(Part):
    """A zero-mean p-variate Gaussian over areas, sites or times. Fields add, and space multiplies time.

    A field has a covariance form, a Markov form (a sparse precision), or both. To write one, subclass
    `ArealField` or `PointField`.
    """

    #: Whether "covariances" are valid only for contrasts, as those of an unbounded variogram are.
    _unbounded: ClassVar[bool] = False

    # What the field needs of its locations.

    def _fields(self) -> list["Field"]:
        return [child for _, child in self._children() if isinstance(child, Field)]

    def _graph(self) -> Graph | None:
        return next((graph for field in self._fields() if (graph := field._graph()) is not None), None)

    def _axes(self) -> set[Axis]:
        return set().union(*(field._axes() for field in self._fields())) or {"space"}

    def _covariates(self) -> list[str]:
        return list(dict.fromkeys(name for field in self._fields() for name in field._covariates()))

    # The covariance form. A field gives `_terms`, or else `_add_covariance`.

    def _summands(self) -> Sequence["Field"]:
        return [self]

    def _terms(self) -> list[Term] | None:
        return None

    def _add_covariance(self, out: Array, rows: Functionals, columns: Functionals | None) -> None:
        """Adds the functionals' covariance to `out`. Without `columns`, the lower triangle is enough."""
        terms = self._terms()
        if terms is None:
            raise ValueError(
                f"{type(self).__name__} is defined by its precision and has no covariance function"
            )
        for term in terms:
            term.add_covariance(out, rows, columns)

    def _variances(self, where: Locations) -> Array:
        """The (n, p, p) covariance of the components at each location."""
        terms, p = self._terms(), self.p or 1
        if terms is not None:
            return sum((term.variances(where) for term in terms), np.zeros((len(where), p, p)))
        if self._graph() is not None:
            return local_covariances(self._markov(where), p, self._memo.beside(where._memo))
        chunks = [where._take(slice(start, start + 64)) for start in range(0, len(where), 64)]
        blocks = [
            self._covariance(Functionals.every(chunk, p)).reshape(len(chunk), p, -1, p) for chunk in chunks
        ]
        return np.concatenate([np.einsum("iaib->iab", block) for block in blocks])

    def _operators(self, where: Locations) -> list[TermAt | MatrixAt]:
        """Independent pieces of the field at fixed locations, each with `dot` and `draw`."""
        terms, p = self._terms(), self.p or 1
        if terms is None:
            return [MatrixAt(self._covariance(Functionals.every(where, p)), p)]
        return [TermAt(term, where) for term in terms]

    def _covariance(self, rows: Functionals, columns: Functionals | None = None) -> Array:
        shape = len(rows), len(rows if columns is None else columns)
        require_memory(24 * shape[0] * shape[1], f"a {shape[0]:,} × {shape[1]:,} covariance", "use cf.SPDE")
        out = np.zeros(shape)
        self._add_covariance(out, rows, columns)
        return np.tril(out) + np.tril(out, -1).T if columns is None else out

    def _during(self, time: float) -> "Field":
        """The part that gives the covariance within one time; while it is the same object, so is that."""
        return self

    # The Markov form.

    def _is_markov(self) -> bool | None:
        """True if the field is best fitted through `_markov`, False if it cannot be, None if either does."""
        return False

    def _markov(self, where: Locations) -> Markov:
        raise NotImplementedError

    def _extend(self, where: Locations, x: Array, new: Locations, rng: np.random.Generator) -> Array:
        """A draw of the (m, p) values at new locations, given the vector x of `_markov(where)`.

        This default suits a field whose x is the same whatever the locations, as on a graph or a mesh.
        """
        return (self._markov(new).projection @ x).reshape(len(new), -1)

    # Hooks for prediction and reports.

    def _reaching(self, new: Locations, rng: np.random.Generator) -> Self:
        """The field, with any latent process among its parameters drawn at `new` too."""
        fields = {step: child for step, child in self._children() if isinstance(child, Field)}
        return (
            self._copy({step: field._reaching(new, rng) for step, field in fields.items()})
            if fields
            else self
        )

    def _mixing(self) -> Array | None:
        """The p × p matrix whose correlations are reported as those between the components."""
        terms = self._terms()
        if terms is None or any(callable(term.loading) for term in terms):
            return None
        loadings = np.hstack([np.asarray(term.loading) for term in terms])
        return loadings @ loadings.T

    # The public interface.

    def on(self, sites: Any = None, *, time: Any = None) -> "Distribution":
        """The distribution of the field's (n, p) values at sites, or on all the areas of its graph.

        With `time`, the locations are all the places at the first time, then all at the second, and so on.
        """
        from cofield.fields._distribution import Distribution, locate

        return Distribution(self, locate(self, sites, time))

    def logpdf(self, x: Any, sites: Any = None) -> float:
        """log N(x; 0, Q⁻¹), normalised, for x of shape (n, p). A point field takes its sites."""
        return self.on(sites).logpdf(x)

    def logpdf_and_grad(self, x: Any, sites: Any = None) -> tuple[float, Named]:
        """The log-density, and its gradient for "x" and for each continuous parameter by name."""
        return self.on(sites).logpdf_and_grad(x)

    def sample(self, size: int | None = None, rng: Seed = None, *, sites: Any = None) -> Array:
        """Draws of shape (n, p), or (size, n, p)."""
        return self.on(sites).sample(size, rng)

    def precision(self, sites: Any = None) -> Any:
        """The (n p, n p) precision of `x.ravel()`, with one pattern whatever the parameters."""
        return self.on(sites).precision()

    def covariance(self, sites: Any = None, other: Any = None) -> Array:
        """The (n p, n p) covariance of `x.ravel()` at the sites, or that between them and `other`."""
        if other is None:
            return self.on(sites).covariance()
        self._require_fixed()
        return self._covariance(*(Functionals.every(as_locations(x), self.p or 1) for x in (sites, other)))

    def __add__(self, other: "Field") -> "Field":
        from cofield.fields._sum import Sum

        if not isinstance(other, Field):
            return NotImplemented
        return Sum(
            [part for field in (self, other) for part in (field._summands() if not field.name else [field])]
        )

    def __mul__(self, other: "Field | Kernel") -> "Field":
        from cofield.fields.time import Product

        if not isinstance(other, Field | Kernel):
            return NotImplemented
        if isinstance(other, Field) and self._axes() == {"time"}:
            return Product(other, self)
        return Product(self, other)
