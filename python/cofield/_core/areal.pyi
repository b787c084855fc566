from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cofield._typing import Array

class Laplacian:
    def __init__(
        self,
        areas: int,
        first: NDArray[np.uint32],
        second: NDArray[np.uint32],
        weights: Array,
        islands: Sequence[int],
    ) -> None: ...
    def grams(self, mass: Array, x: Array, rho: float = 0.0, out: Array | None = None) -> Array: ...
