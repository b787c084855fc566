"""What every solver offers: x = (the terms' latent vectors, β) given θ and the (approximated) data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, ClassVar, Protocol

import numpy as np
import scipy.sparse as sp

from cofield._memo import Memo
from cofield._partials import Partials
from cofield._typing import Array
from cofield.inference.problem._expansion import Expansion
from cofield.inference.problem._parameters import Theta
from cofield.inference.problem._problem import Problem
from cofield.inference.solvers._terms import LatentTerm, Parts, TermPredictor
from cofield.linalg._precision import block_diagonal
from cofield.space._locations import Locations

# In rough microseconds.
_HEAVY = 5e5


class LatentPosterior(Protocol):
    """x given θ."""

    #: log p(y | θ), with the terms and β integrated out, and quadratics in place of other log-likelihoods.
    log_marginal: float

    def draw(self, rng: np.random.Generator) -> Array: ...

    def coefficient_moments(self) -> tuple[Array, Array]:
        """The mean and covariance of β, in the samplers' coordinates."""


#: A log-density, and the way back: it returns the gradient in all but θ, and leaves θ's in the partials.
Density = tuple[float, Callable[[Partials], Array]]


class Solver(ABC):
    """One way to do the linear algebra of a problem."""

    #: Saved fits hold this word, so it and the layout of the solver's latent vector never change.
    route: ClassVar[str]
    #: How, in words.
    method: str

    def __init__(self, problem: Problem, terms: Sequence[LatentTerm]) -> None:
        self.problem, self.terms, self.memo = problem, terms, Memo()
        ends = np.cumsum([0, *(term.size for term in terms)]).tolist()
        #: Each term's place in x, and the length of them all.
        self.spans, self.size = [slice(*pair) for pair in pairwise(ends)], ends[-1]

    @abstractmethod
    def given(self, theta: Theta, expansion: Expansion | None = None) -> LatentPosterior:
        """Raises numpy.linalg.LinAlgError if θ does not give a valid distribution."""

    @abstractmethod
    def pull_back(self, partials: Partials, theta: Theta, expansion: Expansion | None, given: Any) -> None:
        """The gradient of `log_marginal`, from what `given` returned."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """Rough microseconds for `given`. Choices rest on this and never on a clock, so that they repeat."""

    @property
    def is_heavy(self) -> bool:
        """Whether a user would feel each further evaluation, so that tuning should make do with few."""
        return self.cost > _HEAVY

    @property
    def is_mostly_native(self) -> bool:
        """Whether an evaluation is nearly all in the Rust core, which lets other threads run."""
        return False

    @property
    def solve_cost(self) -> float:
        """The same for taking white noise to x."""
        return 0.0

    def projection(self, theta: Theta) -> sp.csr_array:
        """The map from the latent vectors to each term's site-major values at its locations, term by term."""
        return self._stacked([term.projection(theta) for term in self.terms])

    def _stacked(self, projections: Sequence[sp.csr_array]) -> sp.csr_array:
        if len(projections) == 1:
            return projections[0]
        return self.memo.get("projection", lambda: block_diagonal(projections), depends=projections)

    def predictor(
        self, theta: Theta, k: int, new: Locations, joint: bool, parts: Parts = None
    ) -> TermPredictor:
        """Draws term k at new locations from x. Unless `joint`, draws need be right only one at a time."""
        return self.predictor_from_terms(theta, k, new, joint, parts)

    def predictor_from_terms(
        self, theta: Theta, k: int, new: Locations, joint: bool, parts: Parts = None
    ) -> TermPredictor:
        """The same, given the term's own vector, where `predictor` may draw afresh from the data."""
        draw, span = self.terms[k].predictor(theta, new, joint, parts), self.spans[k]
        return lambda x, rng: draw(x[span], rng)

    def predictor_rows(self, k: int) -> int:
        """The rows of the matrix that a predictor holds for each new value."""
        return self.terms[k].predictor_rows

    # The density for other samplers, in θ, b and a vector v of whatever cannot be integrated out.

    @abstractmethod
    def log_density(self, theta: Theta, b: Array, v: Array) -> Density:
        """log p(y, b, v | θ)."""

    @property
    @abstractmethod
    def unknowns(self) -> int:
        """The length of v."""

    @abstractmethod
    def from_coordinates(self, theta: Theta, v: Array) -> Array:
        """What v stands for."""

    @abstractmethod
    def to_coordinates(self, theta: Theta, values: Array) -> Array:
        """The inverse of `from_coordinates`."""
