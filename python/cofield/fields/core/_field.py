"""What users do with any field, and sums of fields."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from cofield._partials import Partials
from cofield._typing import Array, Matrix, Seed
from cofield.fields.core._contract import (
    BaseField,
    Coregionalized,
    CovarianceOperator,
    HasComponentCovariance,
    HasLocalCovariances,
    HasOperators,
    MarkovField,
)
from cofield.fields.core._distribution import Distribution, locate
from cofield.fields.core._evaluation import (
    add_covariance,
    all_markov,
    axes_of,
    covariance_of,
    extended,
    graph_of,
    is_markov,
    markov_of,
    mixing_of,
    operators_of,
    pull_back_covariance,
    terms_of,
    variances_of,
)
from cofield.fields.core._kernels import CovarianceTerm, Kernel
from cofield.fields.parameters._names import Named
from cofield.fields.parameters._part import copied
from cofield.fields.parameters._scales import Scales
from cofield.linalg._precision import MarkovForm, summed
from cofield.space._locations import Functionals, Locations, Where, as_locations


class Field(BaseField):
    """A zero-mean p-variate Gaussian over areas, sites or times. Fields add, and space multiplies time.

    To write one, subclass `ArealField` or `PointField`. For any other kind, subclass this and `MarkovField`
    or `CovarianceField`, from `cofield.fields`.
    """

    def on(self, sites: Where | None = None, *, time: ArrayLike | None = None) -> Distribution:
        """The distribution of the field's (n, p) values at sites, or on all the areas of its graph.

        With `time`, the locations are all the places at the first time, then all at the second, and so on.
        """
        return Distribution(self, locate(self, sites, time))

    def logpdf(self, x: ArrayLike, sites: Where | None = None) -> float:
        """log N(x; 0, Q⁻¹), normalised, for x of shape (n, p). A point field takes its sites."""
        return self.on(sites).logpdf(x)

    def logpdf_and_grad(self, x: ArrayLike, sites: Where | None = None) -> tuple[float, Named]:
        """The log-density, and its gradient for "x" and for each continuous parameter by name."""
        return self.on(sites).logpdf_and_grad(x)

    def sample(self, size: int | None = None, rng: Seed = None, *, sites: Where | None = None) -> Array:
        """Draws of shape (n, p), or (size, n, p)."""
        return self.on(sites).sample(size, rng)

    def precision(self, sites: Where | None = None) -> Matrix:
        """The (n p, n p) precision of `x.ravel()`, with one pattern whatever the parameters."""
        return self.on(sites).precision()

    def covariance(self, sites: Where | None = None, other: Where | None = None) -> Array:
        """The (n p, n p) covariance of `x.ravel()` at the sites, or that between them and `other`."""
        if other is None:
            return self.on(sites).covariance()
        self._require_fixed()
        return covariance_of(self, *(Functionals.every(as_locations(x), self.p or 1) for x in (sites, other)))

    def __add__(self, other: "Field") -> "Field":
        if not isinstance(other, Field):
            return NotImplemented
        return Sum(
            [part for field in (self, other) for part in ([field] if field.name else summands_of(field))]
        )

    def __mul__(self, other: "Field | TimeFactor") -> "Field":
        if isinstance(other, TimeFactor) and axes_of(self) != {"time"}:
            return other.product_with(self)
        if isinstance(self, TimeFactor) and isinstance(other, Field | TimeFactor):
            return self.product_with(other) if isinstance(other, Field) else other.product_with(self)
        if isinstance(other, Field | TimeFactor):
            raise TypeError(
                f"a product's time factor must be one field in time or a correlation, which neither {self!r} "
                f"nor {other!r} is; for a sum, write space * first + space * second"
            )
        return NotImplemented


class TimeFactor(ABC):
    """What a field in space can be multiplied by: a field in time, or a correlation."""

    @abstractmethod
    def as_time_factor(self) -> Kernel:
        """A field in time that leaves the covariance of the components to the field in space."""

    @abstractmethod
    def product_with(self, space: Field) -> Field: ...


class Sum(Field, MarkovField, Coregionalized, HasOperators, HasLocalCovariances, HasComponentCovariance):
    """w = w₁ + w₂ + …, independent fields with the same components. Write it as `first + second`."""

    parts: Sequence[Field]

    def _check(self) -> None:
        graph = graph_of(self)
        if any(graph_of(part) not in (None, graph) for part in self.parts):
            raise ValueError("areal fields can be added only if they are on the same graph")
        if graph is not None and not is_markov(self):
            raise ValueError("a field on a graph cannot be added to a field on sites")
        # A part that does not fix the number of components takes it from the others.
        if self.p is not None:
            self.parts = [part if part.p else copied(part, {"_p": self.p}) for part in self.parts]

    def _scales_for(self, step: tuple[str, object], scales: Scales) -> Scales:
        return Scales(scales.variance / len(self.parts), scales.where)

    def covariance_terms(self) -> list[CovarianceTerm] | None:
        lists = [terms_of(part) for part in self.parts]
        return None if None in lists else [term for terms in lists for term in terms or ()]

    def add_covariance(self, out: Array, rows: Functionals, columns: Functionals | None) -> None:
        for part in self.parts:
            add_covariance(part, out, rows, columns)

    def pull_back_covariance(self, partials: Partials, rows: Functionals, weights: Array) -> None:
        for part in self.parts:
            pull_back_covariance(part, partials, rows, weights)

    def local_covariances(self, where: Locations) -> Array:
        return np.sum([variances_of(part, where) for part in self.parts], axis=0)

    def covariance_operators(self, where: Locations) -> list[CovarianceOperator]:
        return [operator for part in self.parts for operator in operators_of(part, where)]

    def prefers_markov(self) -> bool | None:
        return all_markov(self.parts)

    def markov_form(self, where: Locations) -> MarkovForm:
        return summed([markov_of(part, where) for part in self.parts], self._memo.beside(where.memo))

    def extend_markov(self, where: Locations, x: Array, new: Locations, rng: np.random.Generator) -> Array:
        def ends() -> list[int]:
            return np.cumsum([markov_of(part, where).projection.shape[1] for part in self.parts])[
                :-1
            ].tolist()

        pieces = np.split(x, self._memo.beside(where.memo).get("ends", ends))
        return np.sum(
            [extended(part, where, x, new, rng) for part, x in zip(self.parts, pieces, strict=True)], axis=0
        )

    def component_covariance(self) -> Array | None:
        # An autoregression's Σ is conditional, and in the units of the graph's weights, so it does not add.
        if graph_of(self) is not None:
            return None
        matrices = [matrix for part in self.parts if (matrix := mixing_of(part)) is not None]
        return np.sum(matrices, axis=0) if len(matrices) == len(self.parts) else None

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


def summands_of(field: Field) -> list[Field]:
    return [each for part in field.parts for each in summands_of(part)] if isinstance(field, Sum) else [field]
