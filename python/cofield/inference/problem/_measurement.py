"""What is known of each response besides its value."""

from dataclasses import dataclass

import numpy as np

from cofield._typing import Array, Mask, Selection


def _selected(values: Array, index: Selection | tuple[Selection | int, ...]) -> Array:
    """A constant that takes no memory stays one."""
    found = values[index]
    return found if any(values.strides) or not values.size else np.broadcast_to(values.flat[0], found.shape)


@dataclass(frozen=True, eq=False)
class Measurement:
    """Arrays of one shape."""

    #: The ends of a censored response's interval, and NaN for any other.
    low: Array
    high: Array
    #: It multiplies the log-likelihood.
    weight: Array
    #: It is added to a Gaussian response's noise.
    known_variance: Array

    @staticmethod
    def plain(shape: tuple[int, ...]) -> "Measurement":
        return Measurement(*(np.broadcast_to(each, shape) for each in (np.nan, np.nan, 1.0, 0.0)))

    def __getitem__(self, index: Selection | tuple[Selection | int, ...]) -> "Measurement":
        return Measurement(*(_selected(each, index) for each in vars(self).values()))

    def joined(self, other: "Measurement") -> "Measurement":
        return Measurement(*map(np.append, vars(self).values(), vars(other).values()))

    @property
    def is_censored(self) -> Mask:
        return ~np.isnan(self.low)

    @property
    def is_plain(self) -> Mask:
        return ~self.is_censored & (self.weight == 1) & (self.known_variance == 0)
