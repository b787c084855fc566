"""Curves and dots with their intervals: terms that have no map, covariates' effects, and totals."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from cofield._typing import AxesArray, AxesLike, Style
from cofield.model.plots._panels import concise_dates, panels, titled
from cofield.model.plots._wording import statistic_text, with_notes
from cofield.model.predict._request import interval_levels
from cofield.model.predict._summaries import STATISTICS, Summaries, chosen_columns

_MOST_NAMED_LEVELS = 40


def plot_term(
    draws: xr.DataArray,
    axis: str,
    statistic: str,
    threshold: float,
    approximate: bool,
    columns: str | Sequence[str] | None,
    ax: AxesLike | None,
    style: Style,
) -> Axes | AxesArray:
    """A panel for each component. A mean or median comes with its 95% interval."""
    along, components = draws.dims[2:]
    names = chosen_columns(columns, draws[components].values.tolist())
    axes, labels = panels(ax, len(names), 5, 3.2, across=2), draws[along].values
    for each, name in zip(axes, names, strict=True):
        values = draws.sel({components: name}).values.reshape(-1, len(labels))
        lower, median, upper = np.quantile(values, interval_levels(0.95), axis=0)
        statistics = (
            values.mean(axis=0),
            values.std(axis=0),
            lower,
            median,
            upper,
            np.mean(values > threshold, axis=0),
        )
        shown, banded = statistics[STATISTICS.index(statistic)], statistic in ("mean", "median")
        if str(along).endswith("_level"):
            order, ranks = np.argsort(shown), np.arange(len(shown))
            each.plot(ranks, shown[order], **{"marker": "o", "markersize": 3, "linestyle": "none"} | style)
            if banded:
                each.vlines(ranks, lower[order], upper[order], alpha=0.4, color=each.lines[-1].get_color())
            named = len(labels) <= _MOST_NAMED_LEVELS
            each.set_xticks(
                ranks[: len(ranks) * named],
                list(map(str, labels[order]))[: len(ranks) * named],
                rotation=90,
                parse_math=False,
            )
        else:
            each.plot(labels, shown, **style)
            if banded:
                each.fill_between(
                    labels, lower, upper, alpha=0.25, linewidth=0, color=each.lines[-1].get_color()
                )
            if labels.dtype.kind == "f" and not (labels % 1).any():
                each.xaxis.get_major_locator().set_params(integer=True)
            if labels.dtype.kind == "M":
                concise_dates(each)
        each.set_xlabel(axis, parse_math=False)
        label = (
            f"P({draws.name} > {threshold:g})" if statistic == "exceedance" else f"{draws.name}, {statistic}"
        )
        each.set_ylabel(label, parse_math=False)
    text = statistic_text(statistic, 0.95, threshold)
    return titled(
        axes, [with_notes(f"Effect of {draws.name} on {name}", text, approximate) for name in names]
    )


def _intervals(ax: Axes, along: ArrayLike, found: Summaries, name: str, style: Style) -> None:
    lower, median, upper = (table[name].to_numpy() for table in (found.lower, found.median, found.upper))
    options: Style = {"fmt": "o"} | style
    ax.errorbar(along, median, [median - lower, upper - median], **options)


def plot_effect(effect: Summaries, data: pd.Series, ax: AxesLike | None, style: Style) -> Axes | AxesArray:
    """A curve with its band and a tick for each row of the data, or a dot and an interval for each level."""
    along, axes = effect.mean.index, panels(ax, effect.mean.shape[1], 4.6, 3.3, across=3)
    quantity = {"linear": "linear predictor", "risk": "mean without offset"}.get(effect.kind, effect.kind)
    for each, name in zip(axes, effect.mean, strict=True):
        lower, median, upper = (
            table[name].to_numpy() for table in (effect.lower, effect.median, effect.upper)
        )
        if along.dtype.kind == "f" and len(along) > 2:
            color = each.plot(along, median, **style)[0].get_color()
            each.fill_between(along, lower, upper, alpha=0.25, linewidth=0, color=color)
            ticks = data[data.between(along.min(), along.max())].unique()
            each.plot(
                ticks, np.zeros(len(ticks)), "|", color="0.3", alpha=0.3, transform=each.get_xaxis_transform()
            )
        else:
            _intervals(each, list(map(str, along)), effect, name, style)
            each.margins(x=0.5 / len(along))
        each.set_xlabel(str(along.name), parse_math=False)
        each.set_ylabel(f"{quantity} ({100 * effect.probability:g}% interval)")
    headings = [f"Effect of {along.name} on {name}" for name in effect.mean]
    return titled(axes, [with_notes(each, "mean", effect.approximate) for each in headings])


def plot_totals(
    totals: Summaries, columns: str | Sequence[str] | None, ax: AxesLike | None, style: Style
) -> Axes | AxesArray:
    names, groups = chosen_columns(columns, list(totals.mean.columns)), totals.mean.index
    along = (
        groups
        if groups.dtype.kind in "iufM"
        else [", ".join(map(str, each)) if groups.nlevels > 1 else str(each) for each in groups]
    )
    axes = panels(ax, len(names), 5, 3.3, across=3)
    for each, name in zip(axes, names, strict=True):
        _intervals(each, along, totals, name, style)
        each.set_xlabel(", ".join(str(each) for each in groups.names if each is not None), parse_math=False)
        each.set_ylabel(f"{totals.aggregate} ({100 * totals.probability:g}% interval)")
        if groups.dtype.kind in "iu":
            each.xaxis.get_major_locator().set_params(integer=True)
        if groups.dtype.kind == "M":
            concise_dates(each)
    headings = [f"{str(totals.aggregate).capitalize()} of {name}" for name in names]
    return titled(axes, [with_notes(each, "mean", totals.approximate) for each in headings])
