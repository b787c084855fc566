"""The base of fields in time alone."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Self

import numpy as np
import scipy.sparse as sp

from cofield._typing import Array, Parameter
from cofield.fields._domains import Covariance, Domain
from cofield.fields._field import Field
from cofield.fields._locations import Axis, Locations, Memo
from cofield.fields._precision import Markov, selection
from cofield.fields._products import dense_precision, kronecker, row_products
from cofield.fields._small import inverse_and_logdet, lower_cholesky
from cofield.fields._terms import Kernel, Term

#: Gives that many independent draws, as rows, of the vector that a process in time carries.
Innovations = Callable[[int], Array]


def times_of(where: Locations) -> Locations:
    """The distinct times, in order."""
    return where._along("time")[0]


class TimeField(Field, Kernel):
    """Cov(w(t), w(t')) = γ(t, t') Σ. The object is also the kernel γ, which `_matrix` states."""

    if TYPE_CHECKING:
        # Each subclass lists Sigma among its own arguments, in the place that suits it.
        @property
        def Sigma(self) -> Parameter: ...

    #: Whether this is the time factor of a product, which leaves Σ to the field in space.
    _is_factor = False

    def domains(self) -> dict[str, Domain]:
        return {} if self._is_factor else {"Sigma": Covariance()}

    def _as_factor(self) -> Self:
        if self.Sigma is not None:
            raise ValueError(
                f"in a product the field in space carries the covariance matrix: leave Sigma out of {self!r}"
            )
        return self._copy({"_is_factor": True})

    def _axes(self) -> set[Axis]:
        return {"time"}

    def _centred(self, where: Locations) -> Self:
        """The field with any constraint tied to these times, unless it is tied to others already."""
        return self

    def _mean_variance(self) -> float:
        """The average of γ(t, t)."""
        return 1.0

    def _mixing(self) -> Array:
        return self.Sigma * self._mean_variance()

    def _terms(self) -> list[Term]:
        return [Term(lower_cholesky(self.Sigma), time=self)]

    def _is_markov(self) -> None:
        return None

    def _chain(self, times: Locations, proper: bool) -> Markov:
        """The Markov form of the scalar process γ at distinct times in order.

        With `proper`, an intrinsic process is written in a basis that needs no constraint.
        """
        raise NotImplementedError

    def _continue(
        self, times: Locations, proper: bool, x: Array, new: Locations, innovations: Innovations
    ) -> Array:
        """A draw at distinct new times, one a row, given the chain's vectors in the columns of x."""
        raise NotImplementedError

    def _markov(self, where: Locations) -> Markov:
        p, memo = len(self.Sigma), self._memo.beside(where._memo)
        inverse, logdet = inverse_and_logdet(self.Sigma)
        every = memo.get(("components", p), lambda: selection(np.zeros(len(where), np.intp), 1, p))
        components = Markov(dense_precision(inverse, -logdet, memo), every)
        return through_time(self._chain(times_of(where), False), components, where, memo)

    def _extend(self, where: Locations, x: Array, new: Locations, rng: np.random.Generator) -> Array:
        root = lower_cholesky(self.Sigma)

        def innovations(count: int) -> Array:
            return rng.standard_normal((count, len(root))) @ root.T

        times, index = new._along("time")
        return self._continue(times_of(where), False, x.reshape(-1, len(root)), times, innovations)[index]


def through_time(chain: Markov, inner: Markov, where: Locations, memo: Memo) -> Markov:
    """The Markov form in which the inner vector follows the chain: Q_time ⊗ Q_inner."""

    def projection() -> sp.csr_array:
        index = where._along("time")[1].repeat(inner.projection.shape[0] // len(where))
        return row_products(chain.projection[index], inner.projection)

    return Markov(
        kronecker(chain.precision, inner.precision, memo),
        memo.get("projection", projection, depends=[chain.projection, inner.projection]),
    )


def whole(times: Locations) -> sp.csr_array:
    """The projection of a chain whose vector is its values."""
    return times._memo.get("whole", lambda: selection(np.arange(len(times)), len(times)))
