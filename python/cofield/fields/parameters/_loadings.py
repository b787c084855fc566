"""The domain of a matrix of loadings, whose columns' signs the data cannot tell."""

from dataclasses import dataclass

import numpy as np

from cofield._typing import Parameter
from cofield.fields.parameters._array import RealArray
from cofield.fields.parameters._domains import Domain
from cofield.fields.parameters._scales import Scales
from cofield.priors import HalfNormal, Normal, ScalarPrior
from cofield.priors._base import Prior
from cofield.priors._coordinates import Unfolded


def columns_of(A: Parameter) -> int | None:
    shape = np.array(A, dtype=object).shape
    return shape[1] if len(shape) == 2 else None


@dataclass(frozen=True)
class _Loadings(RealArray):
    def unfolded(self, value: Parameter) -> Unfolded | None:
        entries = np.array(value, dtype=object)
        sds = np.zeros(entries.shape)
        for (j, k), entry in np.ndenumerate(entries):
            if (isinstance(entry, Normal) and entry.mean == 0) or (isinstance(entry, HalfNormal) and j == k):
                sds[j, k] = entry.sd
            elif isinstance(entry, Prior) or entry:
                return None
        return Unfolded(sds) if len(sds) >= len(sds.T) and sds.diagonal().all() else None


def triangular_default(scales: Scales, columns: int) -> list[list[ScalarPrior | float]]:
    return [
        [0.0 if k > j else HalfNormal(sd) if k == j else Normal(0, sd) for k in range(columns)]
        for j, sd in enumerate(1.5 * np.sqrt(scales.variance))
    ]


def loadings_domain(A: Parameter, rank: int | None) -> Domain:
    """An estimated A is lower triangular with a positive diagonal."""
    if rank is not None and not (isinstance(rank, int | np.integer) and rank > 0):
        raise ValueError(f"rank must be a positive whole number, not {rank!r}")

    def default(scales: Scales) -> list[list[ScalarPrior | float]]:
        return triangular_default(scales, rank or columns_of(A) or scales.p)

    def implied(shape: tuple[int, ...]) -> int | None:
        return shape[0] if len(shape) == 2 and rank in (None, shape[1]) else None

    columns = "a column for each process" if rank is None else f"{rank} column(s), one for each process"
    return _Loadings(implied, f"a matrix with a row for each component and {columns}", default, 1)
