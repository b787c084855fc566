"""Draws predictions on Matplotlib axes. Users' labels are never read as mathematics."""

import copy
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cofield._typing import Array, AxesArray, AxesLike, Geometry, Indices, Style, TimeLike
from cofield.model.plots._panels import panels, titled
from cofield.model.plots._scales import colour_bar, scale
from cofield.model.plots._surfaces import NO_VALUE, Surface, unshaded
from cofield.model.plots._wording import label, noun, title
from cofield.model.predict._geometry import PredictionGeometry
from cofield.model.predict._risks import RELATIVE_RISK
from cofield.model.predict._summaries import Summaries

# Draws one value for each place on the axes, with Matplotlib's options.
Painter = Callable[[Axes, Array, Style], None]
#: A prediction, and the one time of it to draw.
View = tuple[Summaries, TimeLike | None]


@dataclass(frozen=True, eq=False)
class _Panel:
    prediction: Summaries
    column: str
    time: float | pd.Timestamp | None
    #: The prediction's rows that are drawn, and those of them that can be seen.
    rows: Indices
    visible: Indices
    #: The positions of sites on a line, which have a curve and no painter.
    line: Array | None = None
    paint: Painter | None = None
    #: The map's height over its width.
    shape: float = 1.0

    def values(self, statistic: str, rows: Indices | None = None) -> Array:
        return getattr(self.prediction, statistic)[self.column].to_numpy()[
            self.rows if rows is None else rows
        ]

    @property
    def is_relative(self) -> bool:
        return noun(self.prediction, self.column) == RELATIVE_RISK


def _cells(ids: Indices, shape: tuple[int, int]) -> Painter:
    """A lattice's areas as a matrix is printed, with the first row on top."""

    def paint(ax: Axes, values: Array, style: Style) -> None:
        cells = np.full(shape, np.nan)
        cells.flat[ids.astype(np.intp)] = values
        ax.pcolormesh(cells[::-1], **unshaded(style))
        ax.set(aspect=1, xticks=[], yticks=[], facecolor=NO_VALUE)

    return paint


def _areas(where: PredictionGeometry, rows: Indices, geometry: Geometry | None) -> tuple[Painter, float]:
    """A painter, and the map's height over its width."""
    if geometry is None and (shape := where.lattice_shape()):
        return _cells(where.ids[rows], shape), shape[0] / shape[1]
    shapes = where.shapes(geometry).iloc[rows].reset_index(drop=True)
    left, bottom, right, top = shapes.total_bounds

    def paint(ax: Axes, values: Array, style: Style) -> None:
        style = {"edgecolor": "0.35", "linewidth": min(0.4, 4 / math.sqrt(len(values)))} | unshaded(style)
        shapes.to_frame().plot(values, ax=ax, missing_kwds={"color": NO_VALUE}, **style)
        ax.set_axis_off()

    return paint, (top - bottom) / ((right - left) or 1)


def _one_for_each_area(ids: np.ndarray, values: Array) -> Indices:
    first, index = np.unique(ids.astype(str) if ids.dtype == object else ids, True, True)[1:]
    differing = ~np.isclose(values, values[first][index], atol=0, equal_nan=True).all(axis=1)
    if differing.any():
        raise ValueError(
            f"the area {ids[differing].tolist()[0]!r} has several rows whose values differ; predict with one "
            'row for each area, or with kind="field"'
        )
    return first


def _panels_of(
    view: View, statistic: str, columns: str | Sequence[str] | None, geometry: Geometry | None
) -> Iterator[_Panel]:
    prediction, time = view
    if getattr(prediction, statistic) is None:
        raise ValueError("a map of exceedance needs threshold=, the value to exceed")
    names, where = prediction._on_one_map(columns)
    if where.ids is None and where.coordinates is None:
        raise ValueError("the field has no areas or sites, so there is no map to draw")
    kept, moment = where.during(time)
    if where.coordinates is None:
        table = getattr(prediction, statistic)[names].to_numpy()
        kept = kept[_one_for_each_area(where.ids[kept], table[where.located[kept]])]
        paint, shape = _areas(where, kept, geometry)
    rows = where.located[kept]
    for name in names:
        if where.coordinates is None:
            yield _Panel(prediction, name, moment, rows, rows, None, paint, shape)
        elif where.coordinates.shape[1] == 1:
            yield _Panel(prediction, name, moment, rows, rows, where.coordinates[kept, 0])
        else:
            marked = prediction._geometries[name].sites_with_data(moment)
            surface = Surface(where, where.coordinates[kept], marked, geometry)
            yield _Panel(
                prediction, name, moment, rows, rows[surface.visible], None, surface.paint, surface.shape
            )


def _profile(ax: Axes, panel: _Panel, statistic: str) -> None:
    """A curve along a line of sites. A mean or median comes with its interval."""
    assert panel.line is not None
    order = np.argsort(panel.line)
    x, (curve, lower, upper) = (
        panel.line[order],
        (panel.values(name)[order] for name in (statistic, "lower", "upper")),
    )
    ax.plot(x, curve)
    if statistic in ("mean", "median"):
        ax.fill_between(x, lower, upper, alpha=0.25, linewidth=0)
    ax.set_xlabel(str(panel.prediction._geometries[panel.column].names[0]), parse_math=False)
    ax.set_ylabel(label(panel.prediction, statistic, panel.column), parse_math=False)


def _colours(group: list[_Panel], statistic: str, style: Style) -> Style:
    first, values = group[0], np.concatenate([each.values(statistic, each.visible) for each in group])
    if not len(values := values[np.isfinite(values)]):
        raise ValueError(f"there is no value of {first.column!r} to draw: the rows lack what it depends on")
    options = scale(values, statistic, first.prediction.kind, first.is_relative) | style
    if "norm" in style and not getattr(style["norm"], "scaled", lambda: True)():
        # A scale without limits takes them from all its panels, and not from the first.
        options["norm"] = copy.deepcopy(style["norm"])
        options["norm"].autoscale_None(values)
    for limit in {"vmin", "vmax"} & set(options):
        setattr(options["norm"], limit, options.pop(limit))
    return options


def _axes_for(shown: list[_Panel], ax: AxesLike | None, bars: int) -> AxesArray:
    """A row for each column if it has several times or terms, and otherwise as compact a block as fits."""
    each = len(shown) / len({panel.column for panel in shown})
    if shown[0].paint is None:
        return panels(ax, len(shown), 5, 3.2, across=2)
    shape = min(max(shown[0].shape, 0.3), 1.6)
    side = (3.8 if len(shown) < 4 else 3.1) / math.sqrt(shape)
    across = (1 if len(shown) < 4 else 2) if shape < 0.5 else 3 if len(shown) <= 9 else 4
    across = int(each) if 1 < each < len(shown) and each in range(6) else across
    return panels(
        ax, len(shown), max(side, 3) + (1.5 if bars == len(shown) else 0.9), side * shape + 0.9, across
    )


def plot_maps(
    views: Sequence[View],
    statistic: str,
    columns: str | Sequence[str] | None,
    geometry: Geometry | None,
    ax: AxesLike | None,
    style: Style,
) -> Axes | AxesArray:
    """A panel for each column and view. A column's panels share one scale, and so do all relative risks."""
    shown = [panel for view in views for panel in _panels_of(view, statistic, columns, geometry)]
    order = list(dict.fromkeys(panel.column for panel in shown))
    shown.sort(key=lambda panel: order.index(panel.column))
    groups: dict[Hashable, list[_Panel]] = defaultdict(list)
    for panel in shown:
        shared = panel.is_relative and statistic != "sd"
        text = label(panel.prediction, statistic, panel.column)
        groups[None if shared else panel.column, text, panel.paint is None].append(panel)
    options = [_colours(group, statistic, style) for group in groups.values()]
    axes = _axes_for(shown, ax, len(groups))
    for group, colours in zip(groups.values(), options, strict=True):
        own = [axes[shown.index(panel)] for panel in group]
        for each, panel in zip(own, group, strict=True):
            if panel.paint is None:
                _profile(each, panel, statistic)
            else:
                panel.paint(each, panel.values(statistic), colours)
        if group[0].paint is not None:
            colour_bar(own, colours, label(group[0].prediction, statistic, group[0].column))
        elif len(own) > 1:
            limits = [each.get_ylim() for each in own]
            for each in own:
                each.set_ylim(np.min(limits), np.max(limits))
    return titled(axes, [title(panel.prediction, statistic, panel.column, panel.time) for panel in shown])
