"""The Gibbs step for a field: an exact draw given Gaussian data."""

import numpy as np
from numpy.typing import ArrayLike

from cofield._typing import Array, Seed
from cofield.fields.core._distribution import Distribution, sparse_form
from cofield.fields.core._field import Field
from cofield.fields.parameters._access import memo_of
from cofield.linalg._conditioning import PosteriorRoot
from cofield.linalg._constrained_factor import ConstrainedFactor
from cofield.linalg._paired import Paired
from cofield.linalg._roots import Root

__all__ = ["draw_field"]


def _pseudo_data(values: ArrayLike, precision: ArrayLike, shape: tuple[int, int]) -> tuple[Array, Array]:
    """The flat precisions, and the values times them."""
    n, p = shape
    values, weights = np.asarray(values, dtype=float), np.asarray(precision, dtype=float)
    if values.shape not in (shape, (n * p,)):
        raise ValueError(f"values must have shape {shape}, one row for each location, not {values.shape}")
    if weights.shape not in ((), (p,), (n, 1), shape, (n * p,)):
        raise ValueError(
            f"precision must be a number, one for each component, or of shape {shape}, not {weights.shape}"
        )
    values = values.ravel()
    weights = weights.ravel() if weights.size == n * p else np.broadcast_to(weights, shape).ravel()
    if not (valid := (weights >= 0) & (weights < np.inf)).all():
        raise ValueError(f"precision must be finite and at least 0, but is not in row {valid.argmin() // p}")
    seen = ~np.isnan(values) & (weights > 0)
    if (infinite := seen & np.isinf(values)).any():
        raise ValueError(f"values is infinite in row {infinite.argmax() // p}; write NaN where unobserved")
    return weights * seen, weights * np.where(seen, values, 0)


def draw_field(
    field: Field | Distribution, values: ArrayLike, precision: ArrayLike, rng: Seed, size: int | None = None
) -> Array:
    """x ~ N((Q + C)⁻¹ C y, (Q + C)⁻¹): the field given y ~ N(x, C⁻¹), for a diagonal C.

    The draw is exact, and that of an intrinsic field meets its constraints. Copies made by `at` share the
    sparse analysis, so a call in a loop costs one numerical factorisation.

    Args:
        field: An areal field, or `field.on(sites)`, with all its parameters fixed.
        values: y, of shape (n, p), or flat. NaN means unobserved.
        precision: C's diagonal: a number, one for each component, or one for each value. 0 means unobserved.
        size: The number of draws, which then lie along a first axis. Each has the shape of `values`.
    """
    if not isinstance(field, Field | Distribution):
        raise TypeError(f"field must be an areal field or field.on(sites), not {field!r}")
    distribution = field.on() if isinstance(field, Field) else field
    weights, shift = _pseudo_data(values, precision, distribution.shape)
    root: PosteriorRoot | ConstrainedFactor
    if (form := sparse_form(distribution)) is None:
        root = PosteriorRoot([Root(distribution.covariance())], np.diag(weights))
    else:
        paired = Paired.of(form, 1, memo_of(distribution.field).beside(distribution.locations.memo))
        root, shift = paired.factor(form, weights[paired.group]), shift @ form.projection
    noise = np.random.default_rng(rng).standard_normal((1 if size is None else size, len(shift)))
    draws = root.color((root.whiten(shift) + noise).T)
    draws = draws if form is None else form.projection @ draws
    return draws.T.reshape(np.shape(values) if size is None else (size, *np.shape(values)))
