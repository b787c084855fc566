"""Sums of independent fields."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from cofield._typing import Array
from cofield.fields._field import Field
from cofield.fields._locations import Functionals, Locations, Scales
from cofield.fields._precision import Markov, Precision
from cofield.fields._terms import MatrixAt, Term, TermAt


class Sum(Field):
    """w = w₁ + w₂ + …, independent fields with the same components. Write it as `first + second`."""

    parts: Sequence[Field]

    def _check(self) -> None:
        graph = self._graph()
        if any(part._graph() not in (None, graph) for part in self.parts):
            raise ValueError("areal fields can be added only if they are on the same graph")
        if graph is not None and not self._is_markov():
            raise ValueError("a field on a graph cannot be added to a field on sites")
        # A part that does not fix the number of components takes it from the others.
        if self.p is not None:
            self.parts = [part if part.p else part._copy({"_p": self.p}) for part in self.parts]

    @property
    def _unbounded(self) -> bool:  # type: ignore[override]
        return any(part._unbounded for part in self.parts)

    def _scales_for(self, step: tuple[str, object], scales: Scales) -> Scales:
        return Scales(scales.variance / len(self.parts), scales.where)

    def _summands(self) -> Sequence[Field]:
        return [summand for part in self.parts for summand in part._summands()]

    def _terms(self) -> list[Term] | None:
        lists = [part._terms() for part in self.parts]
        return None if None in lists else [term for terms in lists for term in terms or ()]

    def _add_covariance(self, out: Array, rows: Functionals, columns: Functionals | None) -> None:
        for part in self.parts:
            part._add_covariance(out, rows, columns)

    def _variances(self, where: Locations) -> Array:
        return np.sum([part._variances(where) for part in self.parts], axis=0)

    def _operators(self, where: Locations) -> list[TermAt | MatrixAt]:
        return [operator for part in self.parts for operator in part._operators(where)]

    def _is_markov(self) -> bool | None:
        answers = {part._is_markov() for part in self.parts}
        return False if False in answers else True if True in answers else None

    def _markov(self, where: Locations) -> Markov:
        forms = [part._markov(where) for part in self.parts]
        projections = [form.projection for form in forms]
        memo = self._memo.beside(where._memo)
        projection = memo.get("projection", lambda: sp.hstack(projections, format="csr"), depends=projections)
        return Markov(Precision.block_diagonal([form.precision for form in forms], memo), projection)

    def _extend(self, where: Locations, x: Array, new: Locations, rng: np.random.Generator) -> Array:
        def ends() -> list[int]:
            return np.cumsum([part._markov(where).projection.shape[1] for part in self.parts])[:-1].tolist()

        pieces = np.split(x, self._memo.beside(where._memo).get("ends", ends))
        return np.sum(
            [part._extend(where, x, new, rng) for part, x in zip(self.parts, pieces, strict=True)], axis=0
        )

    def _mixing(self) -> Array | None:
        # An autoregression's Σ is conditional, and in the units of the graph's weights, so it does not add.
        if self._graph() is not None:
            return None
        matrices = [matrix for part in self.parts if (matrix := part._mixing()) is not None]
        return np.sum(matrices, axis=0) if len(matrices) == len(self.parts) else None

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))
