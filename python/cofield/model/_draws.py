"""A fit's draws in the samplers' terms, one at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cofield._typing import Array
from cofield.inference._parameters import Theta
from cofield.inference._record import FIELD_VARIABLES

if TYPE_CHECKING:
    from cofield.model._model import Model


@dataclass(eq=False)
class Draws:
    """Arrays whose first axis runs over the draws that have a field, chain after chain."""

    model: "Model"
    parameters: dict[str, Array]
    beta: Array
    stored: dict[str, Array]
    chains: int

    @staticmethod
    def of(model: "Model", posterior: Any, most: int | None = None) -> "Draws":
        """At most about `most` draws, evenly spaced."""
        kept = posterior["field_draw" if "field_draw" in posterior.dims else "draw"].values
        chains = posterior.sizes["chain"]
        step = 1 if most is None else -(-len(kept) * chains // most)

        def flat(name: str) -> Array:
            values = posterior[name].values
            values = values[:, ::step] if name in FIELD_VARIABLES else values[:, kept[::step]]
            return values.reshape(chains * values.shape[1], *values.shape[2:])

        parameters = {name: flat(name) for name in model._problem.parameters.estimated}
        stored = {name: flat(name) for name in FIELD_VARIABLES if name in posterior.data_vars}
        return Draws(model, parameters, flat("beta"), stored, chains)

    def __len__(self) -> int:
        return len(self.beta)

    @property
    def p(self) -> int:
        return self.model._problem.rows.loading.shape[1]

    def thetas(self) -> Iterator[Theta]:
        """A draw that repeats the one before, as after a rejection, gives the same object."""
        return each_theta(self.model, self.parameters, len(self))

    def x(self, k: int) -> Array:
        """The solver's vector: the latent field, then β."""
        latent = self.model._recorder.latent({name: values[k] for name, values in self.stored.items()})
        return np.concatenate([latent, self.model._problem.coefficients.internal(self.beta[k])])

    def sizes(self) -> tuple[Array, Array]:
        """Each draw's noise matrix and dispersions, over all the outcomes."""
        space = self.model._problem.parameters
        return tuple(  # type: ignore[return-value]
            np.array([space._spread(path, value) for value in self.parameters[path[1]]])
            if path[1] in self.parameters
            else np.broadcast_to(constant, (len(self), *constant.shape))
            for path, constant in space._constant.items()
        )


def each_theta(model: "Model", parameters: dict[str, Array], count: int) -> Iterator[Theta]:
    space, moved = model._problem.parameters, np.arange(count) == 0
    for values in parameters.values():
        moved[1:] |= (values[1:] != values[:-1]).reshape(count - 1, values[0].size).any(axis=1)
    for k in range(count):
        if moved[k]:
            theta = space.theta(space.from_named({name: values[k] for name, values in parameters.items()}))
        yield theta
