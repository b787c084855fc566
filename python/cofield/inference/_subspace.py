"""Orthonormal coordinates for the vectors that meet an intrinsic field's constraints."""

from typing import Any

import numpy as np

from cofield._typing import Array, Indices
from cofield.fields._precision import NullSpace


class Subspace:
    """x = (I − V Vᵀ) E v, where E puts v at the `free` nodes, so that |x| = |v| and there is no Jacobian.

    The reflection swaps the constraints' normals with as many pinned nodes, and costs a product with V.
    """

    def __init__(self, normals: Array, pins: Indices, zero_nodes: Indices) -> None:
        """`normals` has orthonormal columns, and `pins` a node for each."""
        self.nodes, count = normals.shape
        self.free = np.setdiff1d(np.arange(self.nodes), np.append(pins, zero_nodes))
        self.size = len(self.free)
        # The principal vectors between the normals and the pins give reflectors that are orthogonal.
        left, cosines, right = np.linalg.svd(normals[pins]) if count else (np.eye(0), np.ones(0), np.eye(0))
        reflectors = normals @ right.T
        reflectors[pins] += left
        reflectors[zero_nodes] = 0
        self.reflectors = reflectors / np.sqrt(1 + cosines)

    @staticmethod
    def of(null_space: NullSpace | None, nodes: int) -> "Subspace":
        if null_space is None:
            return Subspace(np.empty((nodes, 0)), np.empty(0, np.intp), np.empty(0, np.intp))
        return Subspace(null_space.spread, null_space.pins, null_space.zero_nodes)

    def reflect(self, x: Any) -> Any:
        """(I − V Vᵀ) x along the last axis, for NumPy, PyTensor or JAX arrays."""
        return x - (x @ self.reflectors) @ self.reflectors.T if self.reflectors.size else x

    def expand(self, v: Array) -> Array:
        x = np.zeros(self.nodes)
        x[self.free] = v
        return self.reflect(x)

    def reduce(self, x: Any) -> Any:
        """The transpose of `expand`, and its inverse on the subspace."""
        return self.reflect(x)[..., self.free]
