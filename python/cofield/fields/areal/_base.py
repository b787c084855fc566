"""The base of fields on a graph."""

from typing import Any

from cofield.fields._field import Field
from cofield.fields._locations import Locations
from cofield.fields._precision import Markov, Precision, selection
from cofield.space import Graph


class ArealField(Field):
    """A field on the areas of a graph, given by a sparse precision. A subclass states `sparse_precision`."""

    graph: Graph

    def sparse_precision(self) -> Any:
        """The site-major (n p, n p) precision at the current parameters."""
        raise NotImplementedError

    def _precision(self) -> Precision:
        return Precision.of(self.sparse_precision(), self._memo)

    def _graph(self) -> Graph:
        return self.graph

    def _is_markov(self) -> bool:
        return True

    def _markov(self, where: Locations) -> Markov:
        p = self.p or 1
        projection = where._memo.get(("areas", p), lambda: selection(where.areas, self.graph.n, p))
        return Markov(self._precision(), projection)
