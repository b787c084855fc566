"""Unconditional draws, from which conditional simulation starts."""

import numpy as np

from cofield._memory import require_memory
from cofield._typing import Array
from cofield.fields._field import Field
from cofield.fields._locations import Functionals, Locations
from cofield.fields._restricted import Restricted
from cofield.fields._small import Root


def draw_field(field: Field, where: Locations, size: int, rng: np.random.Generator) -> Array:
    """(n, p, size) draws. Under an unbounded variogram they are of the differences from one location."""
    distinct, index = where._distinct()
    return np.sum([_draw(part, distinct, size, rng) for part in field._summands()], axis=0)[index]


def _draw(field: Field, where: Locations, size: int, rng: np.random.Generator) -> Array:
    n, p = len(where), field.p or 1
    if field._is_markov() is not False:
        form = field._markov(where)
        nodes = Restricted.of(form.precision).color(rng.standard_normal((form.projection.shape[1], size)))
        return (form.projection @ nodes).reshape(n, p, size)
    if field._unbounded or field._terms() is None:
        side = n * p
    else:
        side = max(len(where._along(axis)[0]) for axis in field._axes())
    require_memory(24 * side**2, f"a joint draw at {n:,} sites", "use cf.SPDE, or fewer sites")
    if not field._unbounded:
        operators = field._operators(where)
        draws = [np.sum([each.draw(rng) for each in operators], axis=0) for _ in range(size)]
        return np.stack(draws, axis=2)
    covariance = field._covariance(Functionals.every(where, p)).reshape(n, p, n, p)
    covariance = covariance - covariance[:1]
    differences = (covariance - covariance[:, :, :1]).reshape(side, side)
    values = np.zeros((side, size))
    if n > 1:
        values[p:] = Root(differences[p:, p:]).dot(rng.standard_normal((side - p, size)))
    return values.reshape(n, p, size)
