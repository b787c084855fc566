"""Unconstrained coordinates for a parameter, in which samplers and optimisers move."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_expit, ndtri_exp

from cofield._typing import Array, Numbers

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def normal_cdf(u: float) -> float:
    return 0.5 * math.erfc(-u / math.sqrt(2))


def log_odds(u: float) -> tuple[float, float]:
    """log(Φ(u) / Φ(−u)) and the log of its slope. It turns exponential tails into Gaussian ones."""
    below, above = math.log(normal_cdf(u)), math.log(normal_cdf(-u))
    return below - above, -u * u / 2 - LOG_ROOT_TWO_PI - below - above


def from_log_odds(odds: Array) -> Array:
    return np.sign(odds) * -ndtri_exp(log_expit(-np.abs(odds)))


def derivative(function: Callable[[float], float], step: float) -> float:
    """f'(0) by a central difference whose error is of order step⁴."""
    return (8 * (function(step) - function(-step)) - (function(2 * step) - function(-2 * step))) / (12 * step)


class RootLayout(NamedTuple):
    """How coordinates give a covariance matrix's Cholesky factor, as the core's `MatrixLogarithm` is told."""

    regressions: bool
    scales: Array


class Coordinates(ABC):
    """A map from `size` real numbers onto a parameter's support, with the prior carried over to them."""

    size: int
    #: The coordinates are many and standard normal a priori, so elliptical slice sampling moves them.
    white = False
    continuous = True
    #: Those that are the probit of about a multiple of a standard deviation.
    vanishing: Sequence[int] = ()
    #: For a whole covariance matrix, which a sampler may then move by its logarithm.
    root_layout: RootLayout | None = None

    @abstractmethod
    def constrain(self, u: Array) -> tuple[Any, float]:
        """The parameter's value at u, and the log prior density of u (Jacobian included)."""

    @abstractmethod
    def unconstrain(self, value: Any) -> Array:
        """The inverse of `constrain`."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Any:
        """A value from the prior."""

    @abstractmethod
    def centre(self) -> Any:
        """A value in the bulk of the prior, or None where it has no bulk."""

    def pull_back(self, u: Array, gradient: Any) -> Array:
        """d/du of f(value(u)) + log prior density of u, given `gradient` = df/dvalue."""

        def partial(direction: Array) -> float:
            def linearised(step: float) -> float:
                value, density = self.constrain(u + step * direction)
                return float(np.vdot(gradient, value)) + density

            return derivative(linearised, 1e-3)

        return np.array([partial(direction) for direction in np.eye(self.size)])


class Fixed(Coordinates):
    """An entry that is given among others that are estimated."""

    size = 0

    def __init__(self, value: float) -> None:
        self.value = value

    def constrain(self, u: Array) -> tuple[float, float]:
        return self.value, 0.0

    def unconstrain(self, value: float) -> Array:
        return np.empty(0)

    def draw(self, rng: np.random.Generator) -> float:
        return self.value

    def centre(self) -> float:
        return self.value

    def pull_back(self, u: Array, gradient: float) -> Array:
        return u


class Entries(Coordinates):
    """A vector of independent entries."""

    def __init__(self, entries: Sequence[Coordinates]) -> None:
        self.entries = list(entries)
        ends = np.cumsum([entry.size for entry in entries]).tolist()
        self.size, self.continuous = ends[-1], all(entry.continuous for entry in entries)
        self.vanishing = [
            end - entry.size + j for entry, end in zip(entries, ends, strict=True) for j in entry.vanishing
        ]
        self._given = [entry.value if isinstance(entry, Fixed) else None for entry in entries]
        self._estimated = [
            (j, entry, slice(ends[j] - entry.size, ends[j]))
            for j, entry in enumerate(entries)
            if not isinstance(entry, Fixed)
        ]

    def constrain(self, u: Array) -> tuple[Array, float]:
        values, total = self._given.copy(), 0.0
        for j, entry, span in self._estimated:
            values[j], density = entry.constrain(u[span])
            total += density
        return np.array(values), total

    def unconstrain(self, value: Numbers) -> Array:
        values = np.broadcast_to(value, len(self.entries))
        return np.concatenate([entry.unconstrain(v) for entry, v in zip(self.entries, values, strict=True)])

    def draw(self, rng: np.random.Generator) -> Array:
        return np.array([entry.draw(rng) for entry in self.entries])

    def centre(self) -> Array | None:
        centres = [entry.centre() for entry in self.entries]
        return None if any(centre is None for centre in centres) else np.array(centres)

    def pull_back(self, u: Array, gradient: Array) -> Array:
        slopes, in_u = gradient.tolist(), np.empty(self.size)
        for j, entry, span in self._estimated:
            in_u[span] = entry.pull_back(u[span], slopes[j])
        return in_u


class Mapped(Coordinates):
    """Other coordinates, whose value is rearranged by `forward` and recovered by `backward`.

    `transpose` takes the inner value and a gradient in the outer one to the gradient in the inner. By default
    it is `backward`, as suits a mere rearrangement.
    """

    def __init__(
        self,
        inner: Coordinates,
        forward: Callable[[Any], Any],
        backward: Callable[[Any], Any],
        transpose: Callable[[Array, Array], Array] | None = None,
    ) -> None:
        self.inner, self.forward, self.backward, self.size = inner, forward, backward, inner.size
        self.transpose, self.continuous, self.vanishing = transpose, inner.continuous, inner.vanishing

    def pull_back(self, u: Array, gradient: Any) -> Array:
        inner = (
            self.transpose(self.inner.constrain(u)[0], gradient)
            if self.transpose
            else self.backward(gradient)
        )
        return self.inner.pull_back(u, inner)

    def constrain(self, u: Array) -> tuple[Any, float]:
        value, density = self.inner.constrain(u)
        return self.forward(value), density

    def unconstrain(self, value: Any) -> Array:
        return self.inner.unconstrain(self.backward(value))

    def draw(self, rng: np.random.Generator) -> Any:
        return self.forward(self.inner.draw(rng))

    def centre(self) -> Any:
        centre = self.inner.centre()
        return None if centre is None else self.forward(centre)


class White(Coordinates):
    """An array of independent standard normal values, such as a whitened latent process."""

    white = True

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape, self.size = shape, math.prod(shape)
        #: The values of one process, which are those along the last axis.
        self.length = shape[-1]

    def constrain(self, u: Array) -> tuple[Array, float]:
        return u.reshape(self.shape), -0.5 * float(u @ u) - self.size * LOG_ROOT_TWO_PI

    def unconstrain(self, value: Array) -> Array:
        return np.ravel(value)

    def draw(self, rng: np.random.Generator) -> Array:
        return rng.standard_normal(self.shape)

    def centre(self) -> None:
        return None

    def pull_back(self, u: Array, gradient: Array) -> Array:
        return np.ravel(gradient) - u


class Unfolded(Coordinates):
    """A matrix of normal entries whose columns may have either sign.

    A positive diagonal fixes the signs, but where an entry of it is near zero that cuts the posterior in
    two pieces, far apart. So the samplers let it be negative, and `signs` turns each draw back.
    """

    def __init__(self, sds: Array) -> None:
        """An entry of sd 0 is zero."""
        self.shape, self.free = sds.shape, sds.nonzero()
        self.sds, self.size = sds[self.free], len(self.free[0])

    def constrain(self, u: Array) -> tuple[Array, float]:
        value = np.zeros(self.shape)
        value[self.free] = self.sds * u
        return value, -0.5 * float(u.dot(u)) - self.size * LOG_ROOT_TWO_PI

    def unconstrain(self, value: Array) -> Array:
        return value[self.free] / self.sds

    def draw(self, rng: np.random.Generator) -> Array:
        return self.constrain(rng.standard_normal(self.size))[0]

    def centre(self) -> Array:
        return self.constrain(0.7 * np.equal(*self.free))[0]

    def pull_back(self, u: Array, gradient: Array) -> Array:
        return self.sds * gradient[self.free] - u

    @staticmethod
    def signs(value: Array) -> Array:
        return np.where(value.diagonal() < 0, -1.0, 1.0)

    def aligned(self, u: Array, reference: Array) -> Array:
        """The mirror image that is nearest to the reference."""
        return np.where(np.bincount(self.free[1], u * reference)[self.free[1]] < 0, -u, u)
