"""Each outcome's range, where several processes with ranges of their own contribute to it."""

from typing import Any

import numpy as np

from cofield._typing import Array
from cofield.fields.core._contract import Kernel, WideKernel
from cofield.fields.core._evaluation import terms_of
from cofield.fields.core._field import Field, summands_of
from cofield.fields.point._base import PointField
from cofield.fields.point.correlations._base import Correlation, where_negligible


def _marginals(field: Field, d: int) -> list[tuple[Array, Any]] | None:
    """Pairs (v, ρ) such that the outcomes' own covariances are Σ v ρ, nuggets apart."""
    pairs: list[tuple[Array, Any]] = []
    times: set[Kernel | None] = set()
    for summand in summands_of(field):
        terms = terms_of(summand)
        if terms is None:
            own = summand._marginals(d) if isinstance(summand, PointField) else None
            if own is None:
                return None
            pairs += own
            times.add(None)
        for term in terms or ():
            # A term in time alone does not decay in space.
            if term.space is None or callable(term.loading) or isinstance(term.space, WideKernel):
                return None
            if not term.space.is_white:
                pairs.append(((term.loading**2).sum(axis=1), term.space))
                times.add(term.time)
    # Unlike factors in time would weigh the terms differently at each time.
    return pairs if len(times) == 1 and all(hasattr(kernel, "correlation") for _, kernel in pairs) else None


def outcome_ranges(field: Field, d: int | None = None) -> Array | None:
    """Each outcome's effective range, unchecked, or None if the field has none."""
    if d is None:
        sites = None if field._scales is None else field._scales.where.sites
        d = 2 if sites is None else sites.shape[1]
    pairs = _marginals(field, d)
    if pairs is None:
        return None
    variances, kernels = np.array([pair[0] for pair in pairs]), [pair[1] for pair in pairs]
    shapes = [getattr(kernel, "anisotropy", None) for kernel in kernels]
    if len({shape and tuple(np.ravel(shape.angle)) for shape in shapes} - {None}) > 1:
        return None
    totals = variances.sum(axis=0)
    shares = variances[:, totals > 0, None] / totals[totals > 0, None]

    def correlations(distances: Array) -> Array:
        terms = [share * kernel.correlation(distances) for share, kernel in zip(shares, kernels, strict=True)]
        return sum(terms[1:], terms[0])

    ranges = np.zeros(len(totals))
    guess = kernels[0]._length() if isinstance(kernels[0], Correlation) else 1.0
    ranges[totals > 0] = where_negligible(correlations, guess, shares.shape[1])
    return ranges


def effective_range(field: Field, dimensions: int | None = None) -> Array:
    """For each outcome l, the distance d at which Σ_j a_lj² ρ_j(d) / Σ_j a_lj² = 0.05.

    Nuggets are left out of both sums. With anisotropy, d lies along the main axis. Only a convolution's range
    depends on `dimensions`, which is 2 unless given.
    """
    field._require_fixed()
    ranges = outcome_ranges(field, dimensions)
    if ranges is None:
        raise ValueError(
            f"{field!r} has no effective range: that takes a stationary field on sites, other than a nugget, "
            "whose correlations have one main axis"
        )
    return ranges
