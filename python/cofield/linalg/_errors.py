"""The error that a failed factorisation raises."""

import numpy as np


class NotPositiveDefiniteError(np.linalg.LinAlgError):
    """A pivot was negative, or zero to rounding. `index` is its row, in the caller's order."""

    def __init__(self, index: int) -> None:
        super().__init__(index)
        self.index = index

    def __str__(self) -> str:
        return (
            f"the matrix is not positive definite: the pivot of row {self.index} is negative, "
            "or zero to rounding"
        )
