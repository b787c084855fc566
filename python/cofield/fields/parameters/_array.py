"""The domain of a parameter that is an array of unconstrained numbers."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from operator import methodcaller
from typing import Any

import numpy as np

from cofield._typing import Array, Parameter
from cofield.fields.parameters._domains import Domain, Real, as_numbers
from cofield.fields.parameters._scales import Scales
from cofield.priors import Prior, ScalarPrior
from cofield.priors._access import scalar_coordinates
from cofield.priors._coordinates import Coordinates, Entries, Fixed, Mapped, derivative


def entrywise_gradient(function: Callable[[Array], float], value: Array, step: float) -> Array:
    """The gradient of a function of an array, by central differences."""

    def partial(position: int) -> float:
        direction = np.zeros(value.shape)
        direction.flat[position] = 1
        return derivative(lambda length: function(value + length * direction), step)

    return np.reshape([partial(position) for position in range(value.size)], value.shape)


@dataclass(frozen=True)
class RealArray(Domain):
    """An array given as numbers, as one prior for its free entries, or as nested lists that mix the two.

    Args:
        implied: The number of components that a shape implies, or None if the shape is not valid.
        wanted: The valid shapes, in words.
        default: Nested lists with the default prior of each free entry and the value of any other. An entry
            whose default is positive stays so whatever its prior.
        component_axes: How many of the leading axes run over the components.
    """

    implied: Callable[[tuple[int, ...]], int | None]
    wanted: str
    default: Callable[[Scales], list[Any]]
    component_axes: int = 0

    def check(self, label: str, value: Parameter) -> Parameter:
        if value is None or isinstance(value, Prior):
            return Real().check(label, value)
        entries = np.atleast_1d(np.array(value, dtype=object))
        if not entries.size or self.implied(entries.shape) is None:
            raise ValueError(f"{label} must be {self.wanted}, not of shape {entries.shape}")
        if any(entry is None or isinstance(entry, Prior) for entry in entries.flat):
            return np.frompyfunc(lambda entry: Real().check(label, entry), 1, 1)(entries).tolist()
        return np.atleast_1d(as_numbers(label, value))

    def components(self, value: Parameter) -> int | None:
        return self.implied(np.shape(value)) if np.ndim(value) else None

    def shape(self, value: Parameter, p: int) -> tuple[int, ...]:
        return np.shape(value)

    def complete(self, value: Parameter, scales: Scales) -> Parameter:
        defaults = np.array(self.default(scales), dtype=object)
        if value is None or isinstance(value, Prior):
            given = np.array([value if isinstance(entry, Prior) else None for entry in defaults.flat])
            shape = defaults.shape
        else:
            given, shape = np.array(value, dtype=object).ravel(), np.shape(value)
        if given.size != defaults.size:
            raise ValueError(f"{self.wanted} has shape {defaults.shape} for these data, not {shape}")
        if isinstance(value, np.ndarray):
            return value
        entries = [
            default if entry is None else entry for entry, default in zip(given, defaults.flat, strict=True)
        ]
        return np.array(entries, dtype=object).reshape(shape).tolist()

    def coordinates(self, value: Parameter, scales: Scales) -> Coordinates:
        def entry_coordinates(entry: ScalarPrior | float, default: ScalarPrior | float) -> Coordinates:
            if not isinstance(entry, ScalarPrior):
                return Fixed(entry)
            if not isinstance(default, ScalarPrior):
                return scalar_coordinates(entry, -math.inf, math.inf)
            unit = float(default.quantile(0.75) - default.quantile(0.25))
            return scalar_coordinates(entry, default.support[0], math.inf, unit)

        entries, defaults = np.array(value, dtype=object), np.array(self.default(scales), dtype=object)
        flat = Entries([entry_coordinates(*pair) for pair in zip(entries.flat, defaults.flat, strict=True)])
        return Mapped(flat, methodcaller("reshape", entries.shape), np.ravel)

    def gradient(self, function: Callable[[Array], float], value: Array) -> Array:
        return entrywise_gradient(function, value, 1e-4 * (np.abs(value).max() or 1.0))
