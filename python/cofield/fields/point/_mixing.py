"""What fields share that mix several processes: the matrix T or A, and a correlation for each process."""

import math
from typing import Any, ClassVar, Self

import numpy as np
from scipy.linalg import lapack

from cofield._typing import Array, Parameter
from cofield.fields.parameters._domains import Covariance, Domain, Real, variance_prior
from cofield.fields.parameters._loadings import loadings_domain
from cofield.fields.parameters._part import Part, copied
from cofield.fields.parameters._scales import Scales
from cofield.fields.point._base import PointField, require_kernel


def lower_root(T: Array) -> Array:
    """The lower Cholesky factor of a positive semidefinite matrix, with a zero column for each zero pivot."""
    root, failed = lapack.dpotrf(T, lower=1)
    if not failed:
        return root
    root, rest = np.zeros(T.shape), np.array(T)
    for j in range(len(T)):
        if rest[j, j] > 1e-14 * T[j, j]:
            root[j:, j] = rest[j:, j] / math.sqrt(rest[j, j])
            rest -= np.outer(root[:, j], root[:, j])
    return root


def mixing_domain(T: Parameter, A: Parameter, rank: int | None) -> dict[str, Domain]:
    """T, unless A or a rank is given. An estimated A is lower triangular with a positive diagonal."""
    if A is None and rank is None:
        return {"T": Covariance(semidefinite=True)}
    if T is not None:
        raise ValueError("give T, or else A or rank, but not both: T = A @ A.T")
    return {"A": loadings_domain(A, rank)}


def variances_domain() -> Real:
    """A variance for each component."""
    return Real(0, length="p", default=lambda scales: variance_prior(scales.variance), measures="variance")


class Repeated(PointField):
    """A field with a list of parts, where one given alone is repeated once their number is known."""

    _stacks = True
    #: The argument that holds the list.
    _listed: ClassVar[str] = "correlations"

    def __post_init__(self) -> None:
        given = getattr(self, self._listed)
        if isinstance(given, list | tuple):
            setattr(self, self._listed, list(given))
        for item in given if isinstance(given, list | tuple) and given else [given]:
            self._require_item(item)
        super().__post_init__()

    def _require_item(self, item: Any) -> None:
        require_kernel(self, item)

    def _given(self) -> int | None:
        """The length of the list, or None while it is a single part."""
        given = getattr(self, self._listed)
        return len(given) if isinstance(given, list) else None

    def _needed(self, p: int | None) -> int | None:
        """The length that the list must have."""
        return p

    def _sizes(self) -> dict[str, int | None]:
        return super()._sizes() | {f"its {self._listed}": self._given()}

    def _check(self) -> None:
        self._repeat(self.p)

    def _repeat(self, p: int | None) -> None:
        for key, parts in self._repeated(p).items():
            setattr(self, key, parts)

    def _repeated(self, p: int | None) -> dict[str, list[Part]]:
        count = None if self._given() else self._needed(p)
        return {self._listed: [getattr(self, self._listed)] * count} if count else {}

    def _bind(self, scales: Scales) -> Self:
        return Part._bind(copied(self, self._repeated(scales.p)), scales)
