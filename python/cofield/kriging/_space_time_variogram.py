"""Sample variograms in space and time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from cofield._notebook import Printed
from cofield._typing import Array, AxesArray, AxesLike, Indices, TableLike
from cofield.fields.core._field import Field
from cofield.fields.time._spacing import same_times
from cofield.kriging._input import Metric, read_data
from cofield.kriging._result import text_table
from cofield.kriging._variogram import bin_edges, require_cutoff, warn_of_no_pairs
from cofield.space._locations import Locations, Where

if TYPE_CHECKING:
    import pandas as pd

# The most pairs of sites, or of times, in one block.
_BLOCK = 2_000_000


@dataclass(frozen=True, eq=False, repr=False)
class SpaceTimeVariogram(Printed):
    """What `space_time_variogram` returns. Entry [m, k, a, b] is for bins m in time and k in space.

    Bin 0 of each holds the pairs at one time, or at one site, which give the two marginal variograms.

    Attributes:
        gamma: The semivariances of variables a and b; NaN where a bin has no pair.
        distance, lag, count: The mean distance and lag in time of the pairs, and their number.
        upper, time_upper: The bins' upper edges.
    """

    gamma: Array
    distance: Array
    lag: Array
    count: Indices
    upper: Array
    time_upper: Array
    names: list[str]
    #: One of the data's sites and times, from which a field's own variogram is evaluated.
    _origin: tuple[Array, float]

    def to_dataframe(self) -> pd.DataFrame:
        """A row for each pair of variables and each bin that is not empty."""
        import pandas as pd

        a, b, m, k = np.nonzero(np.triu(self.count).transpose(2, 3, 0, 1))
        names = np.array(self.names)
        columns = {
            "first": names[a],
            "second": names[b],
            "time_upper": self.time_upper[m],
            "upper": self.upper[k],
        }
        return pd.DataFrame(
            columns | {key: getattr(self, key)[m, k, a, b] for key in ("count", "lag", "distance", "gamma")}
        )

    def _curve(self, field: Field, distances: Array, lag: float) -> Array:
        """Half the covariance of z(s + h, t + u) − z(s, t), for h along the first axis."""
        (site, time), p, count = self._origin, len(self.names), len(distances)
        if field.p != p:
            raise ValueError(f"the field has {field.p} component(s) but the variogram has {p}")
        sites = site + np.outer(np.append(0, distances), np.eye(len(site))[0])
        where = Locations(sites, time=time + lag * (np.arange(count + 1) > 0))
        C = field.covariance(where, where).reshape(count + 1, p, count + 1, p)
        across = C[0, :, 1:].swapaxes(0, 1)
        return (C[0, :, 0] + np.einsum("iaib->iab", C)[1:] - across - across.mT) / 2

    def plot(self, field: Field | None = None, ax: AxesLike | None = None, **style: Any) -> AxesArray:
        """Draws each variogram against distance, in a colour for each lag, with a field's curves if given.

        Returns the p × p array of Matplotlib axes. `style` goes to `scatter`.
        """
        import matplotlib.pyplot as plt

        p, distances = len(self.names), np.linspace(1e-6, 1, 80) * self.upper[-1]
        grid: Any = ax
        if ax is None:
            grid = plt.subplots(
                p, p, sharex=True, figsize=(2.2 + 2.8 * p, 1.1 + 2.1 * p), layout="constrained"
            )[1]
        if np.size(grid) != p * p:
            raise ValueError(f"ax must be a {p} × {p} array of axes, as from plt.subplots({p}, {p})")
        grid = np.reshape(grid, (p, p))
        for m in np.flatnonzero(self.count.any(axis=(1, 2, 3))):
            lag, colour = float(np.nanmean(self.lag[m])), plt.get_cmap("viridis")(m / len(self.time_upper))
            curve = None if field is None else self._curve(field, distances, lag)
            for a, b in zip(*np.tril_indices(p), strict=True):
                shown = {"s": 14, "color": colour, "label": f"{lag:.3g}"} | style
                grid[a, b].scatter(self.distance[m, :, a, b], self.gamma[m, :, a, b], **shown)
                if curve is not None:
                    grid[a, b].plot(distances, curve[:, a, b], color=colour, linewidth=1.2)
        for a, b in np.ndindex(p, p):
            title = self.names[a] if a == b else f"{self.names[a]} × {self.names[b]}"
            grid[a, b].set(title=title, xlabel="distance", ylabel="semivariance", visible=a >= b)
        grid[0, 0].legend(title="lag", fontsize="x-small")
        return grid

    def __repr__(self) -> str:
        rows = [f"{upper:.4g}" for upper in self.upper]
        return "\n\n".join(
            text_table(
                f"Space-time variogram of {name}, by the bins' upper edges",
                rows,
                {f"lag {upper:.4g}": self.gamma[m, :, j, j] for m, upper in enumerate(self.time_upper)},
            )
            for j, name in enumerate(self.names)
        )


def space_time_variogram(
    sites: Where,
    values: TableLike,
    bins: int | ArrayLike = 10,
    *,
    time: ArrayLike | None = None,
    time_bins: int | ArrayLike | None = None,
    cutoff: float | None = None,
    time_cutoff: float | None = None,
    metric: Metric = None,
) -> SpaceTimeVariogram:
    """γ_ab(h, u) = ½ mean of (a_i − a_j)(b_i − b_j), over the pairs about h apart in space and u in time.

    Args:
        sites: Coordinates (n, d), GeoPandas points, or `Locations` that hold the times too.
        values: (n, p), with NaN for what was not observed.
        bins, cutoff, metric: As in `variogram`.
        time: A number for each row.
        time_bins: The number of equal bins up to `time_cutoff`, or their increasing edges. By default evenly
            spaced times have a bin for each of up to ten steps, and others have ten bins.
        time_cutoff: The largest lag; by default a third of the times' span.
    """
    if time is not None:
        if isinstance(sites, Locations) and sites.time is not None:
            raise ValueError("give the times in Locations or as time=, not both")
        sites = sites.replace(time=time) if isinstance(sites, Locations) else Locations(sites, time=time)
    stated = cutoff is not None or np.ndim(bins) > 0
    read, table, names = read_data(sites, values, metric, None, stated)
    if read.where.sites is None or read.where.time is None:
        raise ValueError("a space-time variogram needs coordinates, and a time for each row: give time=")
    needed = np.flatnonzero(~np.isnan(table).all(axis=1))
    where, table = read.where.replace(time=same_times(read.where.time)).take(needed), table[needed]
    places, times = where.along("space")[0].sites, where.along("time")[0].time
    if len(times) < 2:
        raise ValueError("a space-time variogram needs two or more times; for one, use cf.variogram")
    edges = bin_edges(bins, cutoff, places), _time_edges(time_bins, time_cutoff, times)
    observed, p = ~np.isnan(table), len(names)
    centred = table - np.nansum(table, axis=0) / observed.sum(axis=0).clip(1)
    sums = np.empty((4, len(edges[1]), len(edges[0]), p, p))
    for a, b in zip(*np.tril_indices(p), strict=True):
        rows = np.flatnonzero(observed[:, a] & observed[:, b])
        own = _pair_sums(where.take(rows), centred[rows, a], centred[rows, b], *edges) if len(rows) else 0
        sums[..., a, b] = sums[..., b, a] = own
    # Repeats at one site and time differ by noise, which is no part of the field.
    sums[:, 0, 0] = 0
    count = np.rint(sums[0] / 2).astype(np.intp)
    if stated and len(places) > 1 and not count[:, 1:].any():
        warn_of_no_pairs(edges[0], places)
    total, distance, lag = sums[1:] / np.where(count > 0, sums[0], np.nan)
    gamma = np.where(np.eye(p, dtype=bool), total.clip(0), total)
    upper, time_upper = (np.append(0, each[1:]) for each in edges)
    return SpaceTimeVariogram(gamma, distance, lag, count, upper, time_upper, names, (places[0], times[0]))


def _time_edges(bins: int | ArrayLike | None, cutoff: float | None, times: Array) -> Array:
    if cutoff is not None:
        require_cutoff(cutoff, "time_cutoff")
    gaps, span = np.diff(times), float(np.ptp(times))
    steps = gaps / gaps.min()
    if bins is None and np.abs(steps - np.rint(steps)).max() < 1e-6 and np.median(steps) < 1.5:
        count = (
            min(max(span / gaps.min() // 3, 1), 10) if cutoff is None else cutoff // (gaps.min() * (1 - 1e-9))
        )
        if 1 <= count <= 100:
            return gaps.min() * np.arange(count + 1)
    return bin_edges(10 if bins is None else bins, cutoff, times[:, None])


def _bin(lengths: Array, edges: Array) -> Indices:
    """0 for a length of 0, b where edges[b − 1] < length ≤ edges[b], and len(edges) for any other."""
    # Regular lags lie on the edges, and must not straddle them by rounding.
    found = np.searchsorted(edges * (1 + 1e-9), lengths)
    return np.where((found == 0) & (lengths > 0), len(edges), found)


def _pair_sums(where: Locations, a: Array, b: Array, edges: Array, time_edges: Array) -> Array:
    """Over the ordered pairs in each bin: their number, ½ Σ (a_i − a_j)(b_i − b_j), Σ distance and Σ lag.

    With F and G the sums of two columns by site and time, and E marking the pairs of times in a bin, F E Gᵀ
    holds Σ f_i g_j for each pair of sites. So the cost follows the distinct sites, and not the rows squared.
    """
    (places, site), (times, time) = where.along("space"), where.along("time")
    ones, of_a, of_b, of_ab = (
        sp.csr_array((column, (site, time)), (len(places), len(times)))
        for column in (np.ones(len(a)), a, b, a * b)
    )
    sums, step = np.zeros((4, len(time_edges), len(edges))), max(_BLOCK // max(len(places), len(times)), 1)
    for start in range(0, len(places), step):
        block = slice(start, start + step)
        distances, used = cdist(places.sites, places.sites[block]), np.unique(ones[block].indices)
        lags = np.abs(times.time[used, None] - times.time)
        in_space, in_time = _bin(distances, edges).ravel(), _bin(lags, time_edges)
        for m in range(len(time_edges)):
            E = sp.csr_array(in_time == m, dtype=float)

            def products(F: sp.csr_array, G: sp.csr_array, E: sp.csr_array = E) -> Array:
                return G @ (F[block][:, used] @ E).toarray().T  # noqa: B023

            counts = products(ones, ones)
            # Each pair is met in both orders, so two of the four products in the expansion are enough.
            pieces = counts, products(of_ab, ones) - products(of_a, of_b), counts * distances
            for total, piece in zip(sums, (*pieces, products(ones, ones, E.multiply(lags))), strict=True):
                total[m] += np.bincount(in_space, piece.ravel(), len(edges) + 1)[:-1]
    return sums
