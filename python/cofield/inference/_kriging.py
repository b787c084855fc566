"""Draws of a field at new locations, given what has been seen of it."""

from collections.abc import Callable

import numpy as np

from cofield._typing import Array
from cofield.fields._field import Field
from cofield.fields._locations import Functionals, Locations
from cofield.fields._small import Root, stacked_roots


class Kriging:
    """w(new) given functionals `seen`, whose covariance (with any noise) is R Rᵀ; `whiten` applies R⁻¹."""

    def __init__(
        self, field: Field, seen: Functionals, whiten: Callable[[Array], Array], new: Locations, joint: bool
    ) -> None:
        self.shape = count, p = len(new), seen.loading.shape[1]
        targets = Functionals.every(new, p)
        self.whiten, self.weights = whiten, whiten(field._covariance(seen, targets))
        self.root: Root | Array
        if joint:
            prior = field._covariance(targets)
            self.root = Root(prior - self.weights.T @ self.weights, scale=prior.diagonal().max())
        else:
            stacked = self.weights.reshape(-1, count, p)
            explained = np.empty((count, p, p))
            for a, b in zip(*np.tril_indices(p), strict=True):
                explained[:, a, b] = explained[:, b, a] = np.einsum(
                    "ij,ij->j", stacked[..., a], stacked[..., b]
                )
            self.root = stacked_roots(field._variances(new) - explained)

    def draw(self, values: Array, rng: np.random.Generator) -> Array:
        mean = (self.whiten(values) @ self.weights).reshape(self.shape)
        if isinstance(self.root, Root):
            return mean + self.root.dot(rng.standard_normal(mean.size)).reshape(self.shape)
        # All locations share the noise, so a summary does not depend on what else is predicted with it.
        return mean + self.root @ rng.standard_normal(self.shape[1])
