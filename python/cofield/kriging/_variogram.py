"""Sample variograms: direct, cross and pseudo cross."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cofield._notebook import Printed
from cofield._slips import warn
from cofield._typing import Array, AxesArray, AxesLike, Mask, TableLike
from cofield.fields.core._field import Field
from cofield.fields.parameters._domains import whole_number
from cofield.kriging._input import Metric, read_data
from cofield.kriging._pairs import pair_sums
from cofield.kriging._result import text_table
from cofield.kriging._semivariances import Semivariances
from cofield.space._axes import map_order
from cofield.space._locations import Where

if TYPE_CHECKING:
    import pandas as pd

_TOLERANCE = 22.5


@dataclass(frozen=True, eq=False, repr=False)
class Variogram(Semivariances, Printed):
    """What `variogram` returns. Entry [k, a, b] of an array is for bin k and variables a and b.

    Attributes:
        gamma: The semivariances; NaN where a bin has no pair.
        distance, count: The mean distance of the pairs, and their number.
        lower, upper: The bins' edges.
    """

    def to_dataframe(self) -> pd.DataFrame:
        """A row for each pair of variables and each bin that is not empty."""
        import pandas as pd

        a, b, k = np.nonzero(self._distinct().transpose(1, 2, 0))
        names = np.array(self.names)
        columns = {"first": names[a], "second": names[b], "lower": self.lower[k], "upper": self.upper[k]}
        return pd.DataFrame(
            columns | {key: getattr(self, key)[k, a, b] for key in ("count", "distance", "gamma")}
        )

    def plot(self, field: Field | None = None, ax: AxesLike | None = None, **style: Any) -> AxesArray:
        """Draws each variogram, and a field's curves if one is given, on a p × p array of Matplotlib axes.

        Returns the axes. Pass them as `ax` to add another direction; `style` goes to `scatter`.
        """
        from cofield.kriging._plot import plot_variogram

        return plot_variogram(self, field, ax, style)

    def __repr__(self) -> str:
        title = f"{'Pseudo cross-variogram' if self.pseudo else 'Variogram'} of {', '.join(self.names)}"
        if self.direction is not None:
            title += f" along {self.direction.round(3).tolist()}"
        shown = zip(*np.nonzero(self._distinct().any(axis=0)), strict=True)
        columns = {self._title(a, b): self.gamma[:, a, b] for a, b in shown}
        bins = [f"{lower:.4g} to {upper:.4g}" for lower, upper in zip(self.lower, self.upper, strict=True)]
        return text_table(title, bins, {"most pairs": self.count.max(axis=(1, 2))} | columns)


def variogram(
    sites: Where,
    values: TableLike,
    bins: int | ArrayLike = 15,
    *,
    cutoff: float | None = None,
    pseudo: bool = False,
    direction: ArrayLike | None = None,
    tolerance: float = _TOLERANCE,
    metric: Metric = None,
) -> Variogram:
    """γ_ab(h) = ½ mean of (a_i − a_j)(b_i − b_j), over the pairs of sites about h apart that have both.

    Args:
        sites: Coordinates (n, d), GeoPandas points or `Locations`.
        values: (n, p), with NaN for what was not observed.
        bins: The number of equal bins up to `cutoff`, or the bins' increasing edges.
        cutoff: The largest distance; by default a third of the diagonal of the box around the sites.
        pseudo: Give ½ mean of (a_i − b_j)² instead, each variable centred on its mean. It needs no sites
            in common, but variables in the same units.
        direction: A vector. Only pairs whose s_i − s_j is within `tolerance` degrees of it count.
        metric: As in `cokrige`.
    """
    stated = cutoff is not None or np.ndim(bins) > 0
    read, table, names = read_data(sites, values, metric, None, stated)
    where, needed = read.where, ~np.isnan(table).all(axis=1)
    if where.sites is None or where.time is not None:
        raise ValueError(
            "a variogram needs coordinates alone; give the sites of one time, or times as sites, or use "
            "cf.space_time_variogram"
        )
    points, table = where.sites[needed], table[needed]
    edges = bin_edges(bins, cutoff, points)
    if direction is not None and read.chordal:
        raise ValueError("a direction needs projected coordinates, not longitude and latitude")
    if direction is None and tolerance != _TOLERANCE:
        warn("tolerance= is the angle around direction=, so it has no effect without one")
    cone = None if direction is None else _cone(direction, tolerance, points.shape[1])
    axes = list(read.coordinates)
    if cone is not None and read.named and not np.array_equal(cone[0], cone[0][map_order(axes)]):
        warn(
            f"direction= is in the order of the columns, {axes}, which is not east and then north; reorder "
            "the columns, or pass sites.to_numpy() to confirm this"
        )

    observed, p = ~np.isnan(table), len(names)
    centred = np.nan_to_num(table - np.nansum(table, axis=0) / observed.sum(axis=0).clip(1))
    # Expanding the products turns every sum over pairs into sums of f_i g_j, for a few columns f and g.
    features, flags = _Columns(), _Columns()
    index = np.empty((5, p, p), dtype=np.intp)
    for a, b in product(range(p), repeat=2):
        # A pseudo cross-variogram reads one variable at each end, so its columns are of a alone.
        b_or_a = a if pseudo else b
        both = observed[:, a] & observed[:, b_or_a]
        first, second = np.where(both, centred[:, [a, b_or_a]].T, 0)
        index[:, a, b] = *map(features.add, (both, first, second, first * second)), flags.add(both)
    (one, of_a, of_b, of_ab, flag), plain = index, features.table()
    flag += plain.shape[1]
    wanted = (
        [(one, one.T), (of_ab, one.T), (one, of_ab.T), (of_a, of_a.T), (of_a, of_a.T), (flag, flag.T)]
        if pseudo
        else [(one, one), (of_ab, one), (one, of_ab), (of_a, of_b), (of_b, of_a), (flag, flag)]
    )
    sums = pair_sums(points, np.hstack([plain, flags.table()]), plain.shape[1], wanted, edges, cone)
    if pseudo:
        # A site also pairs with itself, for two different variables.
        sums[:5, 0] += (plain.T @ plain)[tuple(np.swapaxes(wanted[:5], 0, 1))]
        sums[0, 0] -= np.diag(observed.sum(axis=0))
    count, total, length = sums[0], sums[1] + sums[2] - sums[3] - sums[4], sums[5]
    with np.errstate(invalid="ignore", divide="ignore"):
        gamma, distance = (np.where(count > 0, each / count, np.nan) for each in (total / 2, length))
    squares = np.eye(p, dtype=bool) | pseudo
    gamma = np.where(squares, gamma.clip(0), gamma)
    if cone is None or not pseudo:
        gamma = (gamma + gamma.mT) / 2
    # Without a direction, a pair of sites was met in both orders.
    count[slice(None if cone is None else 1)] /= 2 - (pseudo & ~np.eye(p, dtype=bool))

    if stated and not count[1:].any():
        warn_of_no_pairs(edges, points)
    kept = slice(0 if count[0].any() and edges[0] == 0 else 1, None)
    return Variogram(
        gamma[kept],
        distance[kept],
        count[kept].astype(np.intp),
        np.append(0, edges[:-1])[kept],
        edges[kept],
        names,
        bool(pseudo),
        None if cone is None else cone[0],
        points.mean(axis=0),
    )


class _Columns:
    """Collects distinct columns."""

    def __init__(self) -> None:
        self.positions: dict[bytes, int] = {}

    def add(self, column: Array | Mask) -> int:
        return self.positions.setdefault(column.astype(float).tobytes(), len(self.positions))

    def table(self) -> Array:
        return np.column_stack([np.frombuffer(column) for column in self.positions])


def bin_edges(bins: int | ArrayLike, cutoff: float | None, points: Array) -> Array:
    if np.ndim(bins):
        edges = np.array(bins, dtype=float)
        if edges.ndim != 1 or len(edges) < 2 or not (edges[0] >= 0 and (np.diff(edges) > 0).all()):
            raise ValueError(f"bins must be a number, or increasing distances from 0 or more, not {bins!r}")
        if cutoff is not None:
            raise ValueError("give either the edges of the bins or cutoff=, not both")
        return edges
    if cutoff is None and not (cutoff := float(np.linalg.norm(np.ptp(points, axis=0))) / 3):
        raise ValueError("a variogram needs values at two or more distinct sites")
    require_cutoff(cutoff, "cutoff")
    return np.linspace(0, cutoff, whole_number("bins", bins, 1) + 1)


def require_cutoff(cutoff: float, what: str) -> None:
    problem = f"{what} must be a positive distance, as a number, not {cutoff!r}"
    try:
        valid = 0 < cutoff < np.inf
    except TypeError:
        raise TypeError(problem) from None
    if not valid:
        raise ValueError(problem)


def warn_of_no_pairs(edges: Array, points: Array) -> None:
    warn(
        f"no pair of distinct sites falls in the bins, which run from {edges[0]:.4g} to {edges[-1]:.4g} "
        f"while the sites span {np.linalg.norm(np.ptp(points, axis=0)):.4g}; give cutoff= or bins= in the "
        "unit of that distance"
    )


def _cone(direction: ArrayLike, tolerance: float, dimension: int) -> tuple[Array, float]:
    vector = np.atleast_1d(np.asarray(direction, dtype=float))
    if vector.shape != (dimension,) or not 0 < np.linalg.norm(vector) < np.inf:
        raise ValueError(
            f"direction must be a vector of {dimension} coordinate(s), such as [0, 1] for north, "
            f"not {direction!r}"
        )
    if not 0 <= tolerance <= 90:
        raise ValueError(f"tolerance must be an angle from 0 to 90 degrees, not {tolerance!r}")
    return vector / np.linalg.norm(vector), float(np.cos(np.radians(tolerance)))
