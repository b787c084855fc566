"""The search for correlations and semidefinite matrices that fit sample variograms."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np

from cofield._typing import Array, Mask
from cofield.fields.core._field import Field
from cofield.fields.core._kernels import Identity, Kernel
from cofield.fields.parameters._access import bind
from cofield.fields.parameters._domains import is_estimated
from cofield.fields.parameters._part import parameters_of, with_values
from cofield.fields.parameters._scales import Scales
from cofield.fields.point import Correlation, Intrinsic, Nugget, PowerVariogram, Separable
from cofield.priors._coordinates import Coordinates
from cofield.space._locations import Locations

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_STARTS = 6


def least_squares(
    parts: Sequence[Structure],
    matrices: int,
    p: int,
    loss: Callable[[Array, Array], tuple[float, Array, Array]],
) -> tuple[list[Array], Array]:
    """Each structure's coordinates, and the semidefinite matrices, that minimise a loss.

    `loss(sills, shapes)` gives its value, and its gradient in each argument.
    """
    from scipy.optimize import minimize

    ends = np.cumsum([part.size for part in parts])
    count, shape = ends[-1], (matrices, p, p)

    def objective(x: Array) -> tuple[float, Array]:
        # T_k = L_k L_kᵀ is valid for any L_k, and a square L_k adds no local minimum.
        roots, pieces = x[count:].reshape(shape), np.split(x[:count], ends[:-1])
        sills = roots @ roots.mT
        shapes = np.array([part.shape(u) for part, u in zip(parts, pieces, strict=True)])
        value, by_sill, by_shape = loss(sills, shapes)
        slopes = [part.pull_back(u, by) for part, u, by in zip(parts, pieces, by_shape, strict=True)]
        return value, np.concatenate([*slopes, ((by_sill + by_sill.mT) @ roots).ravel()])

    def descend(x: Array, steps: int) -> OptimizeResult:
        bounds = [(u - 7, u + 7) for u in centre] + [(None, None)] * (len(x) - count)
        options = {"ftol": 1e-15, "gtol": 1e-9, "maxiter": steps, "maxcor": 30}
        return minimize(objective, x, jac=True, method="L-BFGS-B", bounds=bounds, options=options)

    # Ranges do have local minima, so they start from several places, the same ones on every call.
    centre = np.concatenate([part.centre for part in parts])
    starts = centre + np.random.default_rng(0).uniform(-2, 2, (_STARTS if count else 1, count))
    even = np.broadcast_to(np.eye(p) / np.sqrt(matrices), shape)
    trials = [descend(np.append(start, even), 100) for start in starts]
    best = descend(min(trials, key=lambda trial: trial.fun).x, 3000).x
    roots = best[count:].reshape(shape)
    return np.split(best[:count], ends[:-1]), roots @ roots.mT


class Lags(Protocol):
    """The entries to which a structure is fitted."""

    distance: Array
    #: Their lags as vectors, whose directions matter only if they are `directional`.
    lags: Array
    directional: bool
    pseudo: Mask


class Structure:
    """One kernel's variogram at the bins, as a function of unconstrained coordinates u."""

    def __init__(self, kernel: Kernel, bins: Lags) -> None:
        if kernel.reads_whole_locations:
            raise ValueError(f"{kernel!r} is no function of the distance alone; estimate it in a cf.Model")
        self.bins, self.anisotropic = bins, getattr(kernel, "anisotropy", None) is not None
        if self.anisotropic and not bins.directional:
            raise ValueError(
                "an anisotropic correlation needs variograms in several directions; give direction="
            )
        self.origin, self.lags = Locations(bins.lags[:1] * 0), Locations(bins.lags)
        # The bins reach about a third of the way across the sites.
        scales = Scales(
            np.ones(1), Locations(np.vstack([self.origin.sites, 3 * bins.lags[bins.distance.argmax()]]))
        )
        self.kernel, self.unbounded = kernel, isinstance(kernel, PowerVariogram)
        if self.unbounded and bins.pseudo.any():
            raise ValueError("an unbounded structure has no pseudo cross-variogram; fit it with pseudo=False")
        self.free = {
            path: domain.coordinates(value, scales)
            for path, _, domain, value in parameters_of(bind(kernel, scales))
            if is_estimated(value)
        }
        self.centre = np.concatenate([[], *map(_centre, self.free.values())])
        self.size = len(self.centre)

    def at(self, u: Array, check: bool = False) -> Kernel:
        values, start = {}, 0
        for path, coordinates in self.free.items():
            values[path] = coordinates.constrain(u[start : start + coordinates.size])[0]
            start += coordinates.size
        return with_values(self.kernel, values, check)

    def shape(self, u: Array) -> Array:
        """The variogram. An unbounded one is scaled to reach 1, so that its matrix is of order 1 too."""
        gamma = self.variogram(u)
        return gamma / gamma.max() if self.unbounded else gamma

    def variogram(self, u: Array) -> Array:
        kernel = self.at(u)
        if isinstance(kernel, Identity):
            return np.sign(self.bins.distance)
        if isinstance(kernel, Correlation) and not self.anisotropic:
            return 1 - kernel.correlation(self.bins.distance)
        return kernel.kernel_diagonal(self.origin) - kernel.kernel_matrix(self.origin, self.lags)[0]

    def pull_back(self, u: Array, gradient: Array) -> Array:
        steps = 1e-5 * np.eye(self.size)
        return np.array([gradient @ (self.shape(u + step) - self.shape(u - step)) / 2e-5 for step in steps])

    def field(self, u: Array, sill: Array) -> Field:
        if isinstance(self.kernel, Identity):
            return Nugget(T=sill)
        if self.unbounded:
            return Intrinsic(self.at(u, check=True), T=sill / self.variogram(u).max())
        return Separable(self.at(u, check=True), T=sill)


def _centre(coordinates: Coordinates) -> Array:
    value = coordinates.centre()
    return np.zeros(coordinates.size) if value is None else coordinates.unconstrain(value)
