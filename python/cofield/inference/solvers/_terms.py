"""A term's share of the latent vector: the nodes of its Markov form, or else its values."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cofield._memo import Memo
from cofield._partials import Partials
from cofield._typing import Array, Indices, Mask
from cofield.fields.areal._base import ClosedFormField, closed_form
from cofield.fields.core._approximate_kernel import drawing
from cofield.fields.core._contract import CovarianceOperator
from cofield.fields.core._evaluation import extended, markov_of
from cofield.fields.core._field import Field, summands_of
from cofield.inference.problem._parameters import Theta
from cofield.inference.problem._problem import Problem
from cofield.inference.solvers._interpolation import fixed_map
from cofield.linalg._adjoints import sampled_product
from cofield.linalg._constrained_factor import ConstrainedFactor, prior_logdet
from cofield.linalg._null_space import Subspace
from cofield.linalg._precision import FormAdjoint, MarkovForm, Precision, ProjectionAdjoint
from cofield.linalg._repeated import Multiplier, for_repeated_products
from cofield.linalg._roots import LOG_TWO_PI, Root
from cofield.space._locations import Functionals, Locations

#: Draws a term's (m, p) values at new locations, given one posterior draw of a latent vector.
TermPredictor = Callable[[Array, np.random.Generator], Array]
#: Some of the summands of a term's field, by number, or None for all.
Parts = Collection[int] | None
#: Takes the likelihood's gradient in a term's values to the whole gradient in v, and pulls back θ's.
Backward = Callable[[Partials, Array], Array]


def streams(rng: np.random.Generator) -> Callable[..., np.random.Generator]:
    """Generators by key, so that the parts of a sum are independent even when they are drawn apart."""
    seed = int(rng.integers(1 << 63))
    return lambda *key: np.random.default_rng([seed, len(key), *key])


class LatentTerm(ABC):
    size: int
    predictor_rows = 0

    def __init__(self, problem: Problem, k: int) -> None:
        self.k, self.rows, self.parameters = k, problem.terms[k].rows, problem.parameters
        self.where, self.p = self.rows.where, self.rows.loading.shape[1]

    @abstractmethod
    def projection(self, theta: Theta) -> sp.csr_array:
        """The map from the vector to the site-major values at the term's locations."""

    @abstractmethod
    def predictor(self, theta: Theta, new: Locations, joint: bool, parts: Parts) -> TermPredictor: ...

    @abstractmethod
    def entries_of(self, parts: Collection[int]) -> Mask | None:
        """Those of the vector that give these summands, unless others share them."""

    def interpolation(self, new: Locations, parts: Parts) -> sp.csr_array | None:
        """The map from the vector to the values at new locations, if neither θ nor chance affects it."""
        return None

    @cached_property
    def has_constant_projection(self) -> bool:
        space = self.parameters
        return self.projection(space.general) is self.projection(
            space.theta(space.constrain(space.starts()[0])[0])
        )

    def mirrored(self, theta: Theta, image: Theta, x: Array) -> Array:
        """The vector that gives the same values under a mirror image of θ."""
        if self.has_constant_projection:
            return x
        agreement, groups = (
            self.projection(theta).multiply(self.projection(image)).sum(axis=0),
            self._processes,
        )
        return np.where(np.bincount(groups, agreement)[groups] < 0, -x, x)

    @cached_property
    def _processes(self) -> Indices:
        """For each entry, a label that those share which change sign together."""
        return np.arange(self.size)

    # For samplers that move the vector, in coordinates v.

    @property
    @abstractmethod
    def unknowns(self) -> int: ...

    @abstractmethod
    def log_prior(self, theta: Theta, v: Array) -> tuple[float, Array, Backward]:
        """log p(v | θ), the term's flat values, and the way back."""

    @abstractmethod
    def from_coordinates(self, theta: Theta, v: Array) -> Array: ...

    @abstractmethod
    def to_coordinates(self, theta: Theta, x: Array) -> Array: ...


class ObservableTerm(LatentTerm):
    """One that solvers in the space of the observations can take."""

    @abstractmethod
    def add_covariance(self, theta: Theta, out: Array, rows: Functionals) -> None: ...

    @abstractmethod
    def pull_back_covariance(
        self, partials: Partials, theta: Theta, rows: Functionals, weights: Array
    ) -> None: ...

    @abstractmethod
    def operators(self, theta: Theta) -> list[CovarianceOperator]:
        """Independent pieces of the vector's prior."""


class RootedTerm(LatentTerm):
    """x = R(θ) v for a standard normal v, where R is block diagonal and dense."""

    block_sizes: list[int]

    @abstractmethod
    def roots(self, theta: Theta) -> list[Root]: ...

    @abstractmethod
    def pull_back_roots(self, partials: Partials, theta: Theta, adjoints: Sequence[Array]) -> None:
        """From the symmetric adjoint of each block's covariance."""

    def pull_back_projection(self, partials: Partials, theta: Theta, adjoint: ProjectionAdjoint) -> None:
        """Needed only if that depends on θ."""

    @property
    def unknowns(self) -> int:
        return self.size

    def from_coordinates(self, theta: Theta, v: Array) -> Array:
        roots = self.roots(theta)
        return np.concatenate(list(map(Root.dot, roots, by_root(v, roots))))

    def to_coordinates(self, theta: Theta, x: Array) -> Array:
        roots = self.roots(theta)
        return np.concatenate(list(map(Root.solve, roots, by_root(x, roots))))


def by_root(vector: Array, roots: Sequence[Root]) -> list[Array]:
    return np.split(vector, np.cumsum([root.size for root in roots])[:-1])


class MarkovTerm(ObservableTerm):
    """v is x itself, in orthonormal coordinates on the subspace that an intrinsic field lives on."""

    def __init__(self, problem: Problem, k: int) -> None:
        super().__init__(problem, k)
        self._typical = self.form(problem.parameters.general)
        self.size = self._typical.projection.shape[1]

    def form(self, theta: Theta) -> MarkovForm:
        return markov_of(theta.fields[self.k], self.where)

    def projection(self, theta: Theta) -> sp.csr_array:
        return self.form(theta).projection

    @cached_property
    def _processes(self) -> Indices:
        pattern = self._typical.precision.pattern
        return connected_components(pattern.matrix(np.ones(len(pattern.rows))), directed=False)[1]

    @cached_property
    def cuts(self) -> list[int]:
        """Where one summand's nodes end and the next one's begin."""
        summands = summands_of(self.parameters.general.fields[self.k])
        return np.cumsum([markov_of(each, self.where).projection.shape[1] for each in summands])[:-1].tolist()

    def entries_of(self, parts: Collection[int]) -> Mask:
        return np.isin(np.searchsorted(self.cuts, np.arange(self.size), side="right"), list(parts))

    def interpolation(self, new: Locations, parts: Parts) -> sp.csr_array | None:
        if not self.has_constant_projection:
            return None
        space, blocks = self.parameters, []
        thetas = space.general, space.theta(space.constrain(space.starts()[0])[0])
        summands = zip(*(summands_of(theta.fields[self.k]) for theta in thetas), strict=True)
        for j, (versions, size) in enumerate(zip(summands, np.diff([0, *self.cuts, self.size]), strict=True)):
            if parts is not None and j not in parts:
                blocks.append(sp.csr_array((len(new) * self.p, size)))
                continue
            with drawing(False):
                if (block := fixed_map(versions, self.where, new)) is None:
                    return None
            blocks.append(block)
        return sp.hstack(blocks, format="csr")

    def predictor(self, theta: Theta, new: Locations, joint: bool, parts: Parts) -> TermPredictor:
        field = theta.fields[self.k]

        def extend(field: Field, x: Array, rng: np.random.Generator) -> Array:
            with drawing(joint):
                return extended(field, self.where, x, new, rng)

        if parts is None:
            return partial(extend, field)
        # Where it can, each part takes the random numbers that it has in the whole, so that parts add up.
        whole = len(new.columns()) == len(self.where.columns())
        summands = [
            (j, each) for j, each in enumerate(summands_of(field)) if j in parts or (whole and j < max(parts))
        ]

        def draw(x: Array, rng: np.random.Generator) -> Array:
            pieces, stream = np.split(x, self.cuts), (lambda j: rng) if whole else streams(rng)
            values = {j: extend(each, pieces[j], stream(j)) for j, each in summands}
            return np.sum([values[j] for j in parts], axis=0)

        return draw

    def add_covariance(self, theta: Theta, out: Array, rows: Functionals) -> None:
        form = self.form(theta)
        half = ConstrainedFactor.of(form.precision).whiten((rows.matrix @ form.projection).T.toarray())
        out += half.T @ half

    def pull_back_covariance(
        self, partials: Partials, theta: Theta, rows: Functionals, weights: Array
    ) -> None:
        """For C = Z Q⁻¹ Zᵀ, dC = dZ F + Fᵀ dZᵀ − Fᵀ dQ F with F = Q⁻¹Zᵀ."""
        form = self.form(theta)
        solved = ConstrainedFactor.of(form.precision).solve((rows.matrix @ form.projection).T.toarray())
        weighted, pattern = solved @ weights, form.precision.pattern
        values = -sampled_product(weighted, solved, pattern)
        pull_back_form(
            partials,
            form,
            FormAdjoint(values, 0.0, lambda i, j: 2 * rows.transposed[i].multiply(weighted[j]).sum(axis=1)),
        )

    def operators(self, theta: Theta) -> list[CovarianceOperator]:
        return [_MarkovOperator(self.form(theta))]

    @cached_property
    def _subspace(self) -> Subspace:
        return Subspace.of(self._typical.precision.null_space, self.size)

    @property
    def unknowns(self) -> int:
        return self._subspace.size

    def log_prior(self, theta: Theta, v: Array) -> tuple[float, Array, Backward]:
        field, x, reduce = theta.fields[self.k], self._subspace.expand(v), self._subspace.reduce
        if isinstance(field, ClosedFormField) and self.size == field.graph.n * self.p:
            value, own, gradients = closed_form(field, x.reshape(-1, self.p))

            def closed(partials: Partials, slope: Array) -> Array:
                for name, gradient in gradients.items():
                    partials.add(field, name, gradient)
                return reduce(own.ravel() + self._transposed @ slope)

            return value, self._projection @ x, closed
        form = self.form(theta)
        scaled, products = form.precision.products(x)

        def backward(partials: Partials, slope: Array) -> Array:
            pull_back_form(partials, form, FormAdjoint(products / -2, 0.5, lambda i, j: slope[i] * x[j]))
            return reduce(self.spread(form, slope) - scaled)

        return (
            (prior_logdet(form.precision) - len(v) * LOG_TWO_PI - x.dot(scaled)) / 2,
            self.read(form, x),
            backward,
        )

    def read(self, form: MarkovForm, x: Array) -> Array:
        """The values that the nodes give."""
        return (self._projection if form.projection is self._typical.projection else form.projection) @ x

    def spread(self, form: MarkovForm, slope: Array) -> Array:
        """The transposed projection of a gradient in the values."""
        return (
            self._transposed @ slope
            if form.projection is self._typical.projection
            else slope @ form.projection
        )

    @cached_property
    def _projection(self) -> Multiplier:
        return for_repeated_products(self._typical.projection.tocsr())

    @cached_property
    def _transposed(self) -> Multiplier:
        return for_repeated_products(self._typical.projection.T.tocsr())

    def from_coordinates(self, theta: Theta, v: Array) -> Array:
        return self._subspace.expand(v)

    def to_coordinates(self, theta: Theta, x: Array) -> Array:
        v = self._subspace.reduce(x)
        if np.linalg.norm(self._subspace.expand(v) - x) > 1e-6 * np.linalg.norm(x):
            raise ValueError("the field is intrinsic, and these values do not meet its constraints")
        return v


class _MarkovOperator:
    """The covariance of the nodes with the values, and draws of the nodes."""

    def __init__(self, form: MarkovForm) -> None:
        self.projection, self.root = form.projection, ConstrainedFactor.of(form.precision)

    def dot(self, values: Array) -> Array:
        return self.root.solve(values.ravel() @ self.projection)

    def draw(self, rng: np.random.Generator) -> Array:
        return self.root.color(rng.standard_normal(self.projection.shape[1]))


def pull_back_form(partials: Partials, form: MarkovForm, adjoint: FormAdjoint) -> None:
    assert form.pull_back is not None
    form.pull_back(partials, adjoint)


class JointForm:
    """The vectors of some Markov terms, one after another."""

    def __init__(self, terms: Sequence[MarkovTerm], theta: Theta, memo: Memo) -> None:
        self.forms = [term.form(theta) for term in terms]
        precisions, self.projections = (
            [form.precision for form in self.forms],
            [form.projection for form in self.forms],
        )
        self.precision = precisions[0] if len(precisions) == 1 else Precision.block_diagonal(precisions, memo)

    def pull_back(self, partials: Partials, moments: Array, projections: Sequence[ProjectionAdjoint]) -> None:
        """The gradient of E log p(x | θ), from x's second moment on the pattern, and the projections'."""
        end = 0
        for form, projection in zip(self.forms, projections, strict=True):
            own = moments[end : (end := end + len(form.precision.values))]
            pull_back_form(partials, form, FormAdjoint(own / -2, 0.5, projection))
