"""Draws values at sites: as a surface if they lie on a grid, and otherwise as dots."""

import math

import numpy as np
from matplotlib import rcParams, ticker
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from scipy import ndimage

from cofield._typing import Array, Geometry, Mask, Style
from cofield.model.plots._region import Outline
from cofield.model.predict._geometry import PredictionGeometry
from cofield.model.predict._grid import Grid, unwrapped

NO_VALUE = "0.8"
# More of the data's sites than this would hide the surface.
_MOST_MARKED = 5000


def unshaded(style: Style) -> Style:
    """Without the option that only surfaces take."""
    return {key: value for key, value in style.items() if key != "shading"}


class Surface:
    def __init__(
        self, where: PredictionGeometry, sites: Array, marked: Array, geometry: Geometry | None
    ) -> None:
        """The data's own sites are those to be `marked`."""
        self.names, self.sites, self.marked = where.names, sites[:, :2].copy(), marked[:, :2].copy()
        self.stretch = 1.0
        if where.geographic:
            self.sites[:, 0] = x = unwrapped(sites[:, 0])
            self.marked[:, 0] += 360 * np.rint(((x.min() + x.max()) / 2 - self.marked[:, 0]) / 360)
            self.stretch = 1 / max(math.cos(math.radians(sites[:, 1].mean())), 0.1)
        wrapped = where.geographic and self.sites[:, 0].max() > 180 and self.sites[:, 0].min() >= 0
        self.outline = None if geometry is None else Outline.of(geometry, where.crs, wrapped)
        self.grid = _grid_under(self.sites)
        #: The outline, if it clips the surface.
        self.border = (
            None if self.grid is None or not self.outline or self.outline.area.is_empty else self.outline
        )
        #: The sites that can be seen.
        self.visible = np.ones(len(sites), bool) if self.border is None else self.border.covers(self.sites, 0)
        if not self.visible.any():
            raise ValueError(
                "geometry= covers none of the predicted sites; give it in the same coordinates as the data"
            )
        width, height = np.ptp(self.sites if self.border is None else self.border.bounds, axis=0)
        self.shape = self.stretch * float(height / (width or 1))

    def paint(self, ax: Axes, values: Array, style: Style) -> None:
        if self.grid is None:
            size, rim = min(40, 12_000 / len(values)), 0.3 * (len(values) < 2000)
            dots: Style = {"s": size, "edgecolors": "0.35", "linewidths": rim}
            ax.scatter(self.sites[:, 0], self.sites[:, 1], c=values, **dots | unshaded(style))
        else:
            self._spread(ax, self.grid, values, {"shading": "gouraud", "rasterized": True} | style)
        limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
        if self.outline is not None and len(shapes := self.outline.shapes):
            lines = shapes.where(shapes.geom_type != "Polygon", shapes.boundary)
            lines.plot(ax=ax, color="0.2", linewidth=0.5, markersize=4, aspect=None)
            limits = {}
        ax.set(aspect=self.stretch, **limits)
        for axis, name in zip((ax.xaxis, ax.yaxis), self.names, strict=False):
            axis.set_major_locator(ticker.MaxNLocator(4 if axis is ax.xaxis else 6, steps=[1, 2, 5, 10]))
            axis.set_label_text(str(name), parse_math=False, size=rcParams["axes.labelsize"])
        ax.ticklabel_format(useOffset=False, style="plain")

    def _spread(self, ax: Axes, grid: Grid, values: Array, style: Style) -> None:
        x, y, cells = grid.x, grid.y, grid.filled(values)
        known, clip = np.isfinite(cells), None if self.border is None else self.border.path()
        if style["shading"] == "gouraud" and known.any() and (clip is not None or not known.all()):
            # Shading stops at the outermost nodes, so their values are carried one node further.
            x, y = (np.pad(axis, 1, "reflect", reflect_type="odd") for axis in (x, y))
            cells, known = np.pad(cells, 1, constant_values=np.nan), np.pad(known, 1)
            distance, nearest = ndimage.distance_transform_edt(~known, return_indices=True)
            cells = np.where(distance < 1.5, cells[*nearest], np.nan)
            clip = _edge(ax, x, y, known) if clip is None else clip
        mesh = ax.pcolormesh(x, y, cells, **style)
        mesh.sticky_edges.x[:] = mesh.sticky_edges.y[:] = []
        ax.margins(0.01)
        if clip is not None:
            mesh.set_clip_path(clip, ax.transData)
            if self.border is not None:
                ax.add_patch(PathPatch(clip, facecolor=NO_VALUE, linewidth=0, zorder=0))
            else:
                ax.add_patch(PathPatch(clip, fill=False, edgecolor="0.5", linewidth=0.4))
        if 0 < len(self.marked) <= _MOST_MARKED:
            size = float(np.clip(700 / len(self.marked), 1.5, 6))
            ax.scatter(
                self.marked[:, 0],
                self.marked[:, 1],
                s=size,
                c="black",
                edgecolors="white",
                linewidths=size / 16,
                label="sites",
            )


def _grid_under(sites: Array) -> Grid | None:
    """A grid of distinct sites that fill much of it, or that mostly adjoin, as they do along a river."""
    for grid in (Grid.even(sites), Grid.through(sites)):
        if grid is None or min(len(grid.x), len(grid.y)) < 3 or len(np.unique(grid.cell)) < len(sites):
            continue
        adjoining = np.isin(grid.cell + 1, grid.cell) & np.isin(grid.cell + len(grid.x), grid.cell)
        if grid.size <= min(len(sites) ** 1.5, 8 * len(sites)) or adjoining.mean() > 0.5:
            return grid
    return None


def _edge(ax: Axes, x: Array, y: Array, known: Mask) -> Path:
    """A rounded line that has all the known nodes on one side, and all the others on the other."""
    blurred = ndimage.gaussian_filter(known.astype(float), 1.2)
    contours = ax.contourf(x, y, np.where(known, blurred.clip(0.52), blurred.clip(0, 0.48)), [0.5, 2])
    contours.remove()
    return contours.get_paths()[0]
