"""Colour scales, and their bars."""

import math
from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import colors, ticker
from matplotlib.axes import Axes

from cofield._typing import Array, Style

_DIVERGING, _SEQUENTIAL, _SPREAD = "RdBu_r", "viridis", "Purples"
# The leading digits of ticks, roundest first, and the least gap between ticks as a share of the bar.
_ROUND, _TICK_GAP = (1, 5, 2, 3, 1.5, 7, 4, 6, 8), 0.11


def scale(values: Array, statistic: str, kind: str, relative: bool) -> Style:
    """Matplotlib's `norm` and `cmap` for these finite values, which are `relative` if they are such risks."""
    low, high = values.min(), values.max()
    norm: colors.Normalize = colors.Normalize(low, high)
    if statistic == "exceedance":
        return {"norm": colors.Normalize(0, 1), "cmap": _DIVERGING}
    if statistic != "sd":
        if relative and low > 0:
            reach = max(-math.log(low), math.log(high), 0.02)
            return {"norm": colors.LogNorm(math.exp(-reach), math.exp(reach)), "cmap": _DIVERGING}
        if kind == "correlation":
            return {"norm": colors.Normalize(-1, 1), "cmap": _DIVERGING}
        if kind == "field" or (kind in ("coefficients", "covariance") and low < 0 < high):
            return {"norm": colors.CenteredNorm(0, max(-low, high) or 1), "cmap": _DIVERGING}
    if low >= 0 and high > 10 * np.median(values):
        # On an even scale a few peaks, as of a species' density, would leave all the rest one colour.
        norm = colors.PowerNorm(0.5 if high < 100 * np.median(values) else 0.25, 0, high)
    return {"norm": norm, "cmap": _SPREAD if statistic == "sd" else _SEQUENTIAL}


def round_ticks(norm: colors.Normalize) -> list[float]:
    low, high = norm.vmin, norm.vmax
    assert low is not None and high is not None
    if isinstance(norm, colors.LogNorm | colors.PowerNorm) and 0 <= 2.5 * low < high:
        powers = range(math.floor(math.log10(high)), math.floor(math.log10(low or high / 1e4)) - 1, -1)
        ticks: list[float] = []
        centre = [1.0] * isinstance(norm, colors.LogNorm)
        for tick in [0.0, *centre, *(float(f"{digits}e{power}") for digits in _ROUND for power in powers)]:
            if low <= tick <= high and all(abs(norm(tick) - norm(each)) >= _TICK_GAP for each in ticks):
                ticks.append(tick)
        return sorted(ticks)
    even = ticker.MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(low, high)
    return [float(f"{tick:.12g}") for tick in even if low - 1e-9 * (high - low) <= tick <= high]


def colour_bar(axes: Sequence[Axes], style: Style, label: str) -> None:
    """One for all these axes, or for each figure that they are in."""
    for figure in dict.fromkeys(ax.figure for ax in axes):
        own, shades = (
            [ax for ax in axes if ax.figure is figure],
            plt.cm.ScalarMappable(style["norm"], style["cmap"]),
        )
        bar = figure.colorbar(shades, ax=own, fraction=0.05, pad=0.03, aspect=20 if len(own) < 2 else 30)
        bar.set_label(label, parse_math=False)
        # A user's own kind of scale keeps its own ticks.
        if type(bar.norm) in (colors.Normalize, colors.CenteredNorm, colors.LogNorm, colors.PowerNorm):
            ticks = round_ticks(bar.norm)
            bar.set_ticks(ticks, labels=[f"{tick:,.12g}".replace("-", "−") for tick in ticks])
            bar.minorticks_off()
