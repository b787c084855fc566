"""Slice-sampling steps, from which to write a sampler of your own.

Each step is a pure function of a point and a `numpy.random.Generator`, and returns the new point with its
log-density. Pass that value back as `current` to save an evaluation, unless the target has changed since.

NaN counts as −∞. Every loop is bounded: a step that finds no point in the slice returns x itself, which
leaves the target invariant too. Any other point returned is the last one that was evaluated.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofield._typing import Array, Numbers
from cofield.priors._access import entry_of, matrix_coordinates
from cofield.priors._base import MatrixPrior, Prior, ScalarPrior
from cofield.priors._scalar import Discrete

__all__ = ["elliptical_slice", "hyperrectangle_slice", "prior_slice", "stepping_out_slice"]

LogDensity = Callable[[Any], float]

# A bracket shrinks by a factor of about 1.6 with each proposal, so it is far below rounding by then.
_MOST_PROPOSALS = 200


class _Slice:
    """The points whose density exceeds a uniform fraction of that at x."""

    def __init__(
        self, function: LogDensity, x: Numbers, current: float | None, rng: np.random.Generator
    ) -> None:
        self.function = function
        self.current = _number(function(x) if current is None else current)
        self.level = self.current - rng.standard_exponential()

    def holds(self, point: Numbers) -> bool:
        """Whether the point is in the slice. Its log-density is left in `value`."""
        self.value = _number(self.function(point))
        return self.value >= self.level and self.value > -math.inf


def _number(value: Numbers) -> float:
    value = value.item() if isinstance(value, np.ndarray) else float(value)
    return -math.inf if math.isnan(value) else value


def _widths(width: ArrayLike, shape: tuple[int, ...]) -> Array:
    widths = np.asarray(width, dtype=float)
    if widths.shape not in ((), shape) or not ((widths > 0) & (widths < math.inf)).all():
        raise ValueError(f"width must be a positive number, or one for each entry of x, not {width!r}")
    return np.broadcast_to(widths, shape)


def stepping_out_slice(
    log_density: LogDensity,
    x: Any,
    rng: np.random.Generator,
    width: ArrayLike = 1.0,
    current: float | None = None,
    *,
    max_steps: int = 100,
) -> tuple[Any, float]:
    """x' uniform on {f > u f(x)}, found by stepping out and shrinkage (Neal 2003).

    x is a number, or an array whose entries are updated in turn. The bracket grows by `width` until both
    ends are outside the slice or it is `max_steps` wide; neither choice changes the target.
    """
    if max_steps < 1:
        raise ValueError(f"max_steps must be at least 1, not {max_steps!r}")
    if np.ndim(x):
        return _sweep(log_density, x, rng, _widths(width, np.shape(x)), current, max_steps)
    if not (isinstance(width, float) and 0 < width < math.inf):
        width = float(_widths(width, ()))
    inside = _Slice(log_density, x, current, rng)
    lower = x - width * rng.random()
    upper = lower + width
    # Dividing the steps at random between the two ends keeps the move reversible when they run out.
    downward = int(max_steps * rng.random())
    for _ in range(downward):
        if not inside.holds(lower):
            break
        lower -= width
    for _ in range(max_steps - 1 - downward):
        if not inside.holds(upper):
            break
        upper += width
    for _ in range(_MOST_PROPOSALS):
        point = lower + (upper - lower) * rng.random()
        if inside.holds(point):
            return point, inside.value
        lower, upper = (point, upper) if point < x else (lower, point)
    return x, inside.current


def _sweep(
    log_density: LogDensity,
    x: ArrayLike,
    rng: np.random.Generator,
    widths: Array,
    current: float | None,
    max_steps: int,
) -> tuple[Array, float]:
    point = latest = np.array(x, dtype=float)

    def along(entry: float) -> float:
        nonlocal latest
        latest = point.copy()
        latest[index] = entry
        return log_density(latest)

    for index in np.ndindex(point.shape):
        start = point[index]
        entry, current = stepping_out_slice(along, start, rng, widths[index], current, max_steps=max_steps)
        point = point if entry is start else latest
    return point, _number(current if point is latest and current is not None else log_density(point))


def hyperrectangle_slice(
    log_density: LogDensity,
    x: Any,
    rng: np.random.Generator,
    width: ArrayLike = 1.0,
    current: float | None = None,
) -> tuple[Any, float]:
    """x' uniform on {f > u f(x)} within a box that shrinks towards x: Neal's (2003) multivariate step.

    The box is placed at random around x and never grows, so `width`, a number or one for each entry, should
    be several standard deviations.
    """
    widths = _widths(width, np.shape(x))
    inside = _Slice(log_density, x, current, rng)
    lower = x - widths * rng.random(widths.shape)
    upper = lower + widths
    for _ in range(_MOST_PROPOSALS):
        point = lower + (upper - lower) * rng.random(widths.shape)
        if inside.holds(point):
            return point, inside.value
        lower, upper = np.where(point < x, point, lower), np.where(point < x, upper, point)
    return x, inside.current


def elliptical_slice(
    log_likelihood: LogDensity,
    x: Any,
    prior_draw: ArrayLike,
    rng: np.random.Generator,
    current: float | None = None,
) -> tuple[Any, float]:
    """x' = x cos θ + ν sin θ, for the target L(x) N(x; 0, Σ) (Murray, Adams and MacKay 2010).

    `prior_draw` is ν, a fresh draw from N(0, Σ) such as `field.sample(rng=rng)`. The value returned, like
    `current`, is log L alone.
    """
    start, prior_draw = np.asarray(x), np.asarray(prior_draw)
    if prior_draw.shape != start.shape:
        raise ValueError(f"prior_draw must have the shape of x, {start.shape}, not {prior_draw.shape}")
    inside = _Slice(log_likelihood, x, current, rng)
    angle = math.tau * rng.random()
    lower, upper = angle - math.tau, angle
    for _ in range(_MOST_PROPOSALS):
        point = start * math.cos(angle) + prior_draw * math.sin(angle)
        if inside.holds(point):
            return point, inside.value
        lower, upper = (angle, upper) if angle < 0 else (lower, angle)
        angle = lower + (upper - lower) * rng.random()
    return x, inside.current


def prior_slice(
    log_likelihood: LogDensity,
    x: Any,
    prior: Prior | Sequence[ScalarPrior],
    rng: np.random.Generator,
    current: float | None = None,
) -> tuple[Any, float]:
    """x' from the prior, given L(x') > u L(x): the slice Gibbs step of Gelfand and others (2003, 2004).

    x is a number, or a vector with one prior for all its entries or a list of one each. After each miss the
    range of prior quantiles shrinks towards x, so a likelihood much narrower than the prior costs only a
    few more evaluations. A matrix has no quantiles, so under a matrix prior the draws do not shrink. The
    value returned, like `current`, is log L alone.
    """
    if isinstance(prior, MatrixPrior):
        inside = _Slice(log_likelihood, x, current, rng)
        coordinates = matrix_coordinates(prior, len(x))
        draws = (coordinates.draw(rng) for _ in range(_MOST_PROPOSALS))
        found = next(filter(inside.holds, draws), None)
        return (x, inside.current) if found is None else (found, inside.value)
    entries = np.ravel(x).tolist()
    priors = _entry_priors(prior, entries)
    inside = _Slice(log_likelihood, x, current, rng)
    # A draw's side of x is enough to shrink by, except that a discrete x stands for a range of quantiles.
    ranks = [_rank(each, entry, rng) for each, entry in zip(priors, entries, strict=True)]
    lower, upper = np.zeros(len(priors)), np.ones(len(priors))
    for _ in range(_MOST_PROPOSALS):
        levels = lower + (upper - lower) * rng.random(len(priors))
        values = np.array([each.quantile(level) for each, level in zip(priors, levels, strict=True)], float)
        point = values.reshape(np.shape(x)) if np.ndim(x) else values.item()
        if inside.holds(point):
            return point, inside.value
        below = np.where(np.isnan(ranks), values < entries, levels < ranks)
        lower, upper = np.where(below, levels, lower), np.where(below, upper, levels)
    return x, inside.current


def _entry_priors(prior: Prior | Sequence[ScalarPrior], entries: list[float]) -> list[ScalarPrior]:
    count = len(entries)
    priors = [entry_of(prior, i, count) for i in range(count)] if isinstance(prior, ScalarPrior) else prior
    if not isinstance(priors, Sequence) or not all(isinstance(each, ScalarPrior) for each in priors):
        raise TypeError(f"prior must be one of cofield.priors, or a list of them, not {prior!r}")
    if len(priors) != count:
        raise ValueError(f"x has {count} entries but there are {len(priors)} priors")
    for each, entry in zip(priors, entries, strict=True):
        if not each.logpdf(entry) > -math.inf:
            raise ValueError(f"x = {entry} is impossible under {each!r}; start inside the prior's support")
    return list(priors)


def _rank(prior: ScalarPrior, entry: float, rng: np.random.Generator) -> float:
    """A uniform draw among the probabilities whose quantile is a discrete entry; NaN for a continuous one."""
    if not isinstance(prior, Discrete):
        return math.nan
    masses = prior.probabilities
    return masses[prior.values < entry].sum() + rng.random() * masses[prior.values == entry].sum()
