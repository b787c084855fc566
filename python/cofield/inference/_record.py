"""What is stored of each draw, and how a draw is recovered from it."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp

from cofield._typing import Array
from cofield.inference._parameters import Theta
from cofield.inference._route import general_theta
from cofield.inference._solver import Solver

#: The stored variables that grow with the field, and may be thinned apart from the parameters.
FIELD_VARIABLES = ("field", "latent")


class Recorder:
    """Stores "field", the values at the model's locations, and "latent", the solver's vector.

    Only the first is kept where they hold the same numbers, and only the second where the locations far
    outnumber a mesh's vertices.
    """

    def __init__(self, solver: Solver) -> None:
        self.solver, problem = solver, solver.problem
        self.p = problem.rows.loading.shape[1]
        self.order = (problem.listed[:, None] * self.p + np.arange(self.p)).ravel()
        theta = general_theta(problem)
        projection = solver.projection(theta)
        rows, self.size = projection.shape
        other = problem.parameters.theta(problem.parameters.constrain(problem.parameters.starts()[0])[0])
        self.reading = (
            sp.csr_array(projection[self.order]) if solver.projection(other) is projection else None
        )
        self.names = ["field", "latent"] if rows <= max(4 * self.size, 5000) else ["latent"]
        #: For each stored value of the field, its place in the latent vector, if it is simply one of those.
        self.places = None
        one_each = (
            self.reading is not None and rows == self.size and (np.diff(self.reading.indptr) == 1).all()
        )
        if one_each and (projection.data == 1).all() and len(np.unique(projection.indices)) == rows:
            self.names, self.places = ["field"], projection.indices[self.order].astype(np.intp)
        self.shapes = {"field": (rows // self.p, self.p), "latent": (self.size,)}

    def field(self, theta: Theta, latent: Array) -> Array:
        """The (n, p) values, in the order in which results list the locations."""
        if self.places is not None:
            values = latent.take(self.places)
        elif self.reading is not None:
            values = self.reading @ latent
        else:
            values = (self.solver.projection(theta) @ latent)[self.order]
        return values.reshape(-1, self.p)

    def store(self, theta: Theta, x: Array) -> dict[str, Array]:
        latent = x[: self.size]
        return {name: self.field(theta, latent) if name == "field" else latent for name in self.names}

    def latent(self, stored: Mapping[str, Array]) -> Array:
        if self.places is None:
            return stored["latent"]
        latent = np.empty(self.size)
        latent[self.places] = stored["field"].ravel()
        return latent
