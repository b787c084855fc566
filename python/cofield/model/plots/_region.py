"""The part of the plane that a surface covers: a user's outline, or else the ground around the sites."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.path import Path
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.spatial import KDTree

from cofield._optional import require
from cofield._typing import Array, CRSLike, Mask
from cofield.model.design._frame import geometry_of

if TYPE_CHECKING:
    from geopandas import GeoSeries
    from shapely.geometry.base import BaseGeometry

# By default a grid has about this many nodes in its region, and at most this many along a side.
_NODES, _LONGEST_SIDE = 4000, 400
# The pixels along the sites' longer side, in the image on which the ground around them is found.
_PIXELS = 200


@dataclass(frozen=True, eq=False)
class Outline:
    #: In the map's coordinates.
    shapes: "GeoSeries"
    #: The union of its polygons, which may be empty.
    area: "BaseGeometry"

    @staticmethod
    def of(geometry: Any, crs: CRSLike | None, wrapped: bool) -> "Outline":
        """With `wrapped`, the map's longitudes run from 0 to 360."""
        geopandas, shapely = require("geopandas", "geo"), require("shapely", "geo")
        if isinstance(geometry, shapely.Geometry):
            shapes = geopandas.GeoSeries([geometry])
        elif (shapes := geometry_of(geometry)) is None:
            shapes = geopandas.GeoSeries([shapely.Polygon(_corners(geometry))])
        if shapes.crs and crs:
            shapes = shapes.to_crs(crs)
        parts = shapely.get_parts(shapes.dropna().to_numpy())
        if wrapped:
            west = shapely.bounds(parts)[:, 2] <= 0
            parts[west] = shapely.transform(parts[west], lambda points: points + np.array([360, 0]))
        valid = shapely.get_parts(shapely.make_valid(parts))
        return Outline(
            geopandas.GeoSeries(parts), shapely.union_all(valid[shapely.get_dimensions(valid) == 2])
        )

    @property
    def bounds(self) -> Array:
        return np.reshape(self.area.bounds, (2, 2))

    def covers(self, points: Array, margin: float) -> Mask:
        area = self.area.simplify(margin / 10).buffer(margin) if margin else self.area
        return require("shapely", "geo").intersects_xy(area, *points.T)

    def path(self) -> Path:
        """Holes run the other way round, which is how Matplotlib knows them."""
        shapely = require("shapely", "geo")
        rings = shapely.get_rings(shapely.get_parts(shapely.normalize(self.area)))
        return Path.make_compound_path(*(Path(shapely.get_coordinates(ring), closed=True) for ring in rings))


def _corners(table: ArrayLike) -> Array:
    corners = np.asarray(table)
    if corners.dtype.kind not in "iuf" or corners.shape[1:] != (2,) or len(corners) < 3:
        raise TypeError(
            "geometry= must be a GeoDataFrame, a GeoSeries, a Shapely shape, or a table of an outline's "
            "corners with two columns"
        )
    if not np.isfinite(corners).all():
        raise ValueError("geometry= has a corner that is missing or infinite")
    return corners


class Surroundings:
    """The sites' closing by a disc: all but the bays that it can roll into from outside, with a thin rim."""

    def __init__(self, sites: Array) -> None:
        tree, extent = KDTree(np.unique(sites, axis=0)), np.ptp(sites, axis=0)
        spacing = np.quantile(tree.query(tree.data, 2)[0][:, 1], 0.9)
        radius = np.clip(4 * spacing, 0.12 * extent.max(), extent.max())
        self._rim = np.clip(spacing / 2, 0.02 * extent.max(), 0.04 * extent.max())
        self.bounds = np.array([sites.min(axis=0) - self._rim, sites.max(axis=0) + self._rim])
        self._pixel = extent.max() / _PIXELS
        self._corner = sites.min(axis=0) - radius - 2 * self._pixel
        empty = np.ones(np.ceil((extent + 2 * radius) / self._pixel).astype(int) + 5, dtype=bool)
        empty[*np.rint((sites - self._corner) / self._pixel).astype(int).T] = False
        near = ndimage.binary_fill_holes(ndimage.distance_transform_edt(empty) * self._pixel <= radius)
        self._depth = ndimage.distance_transform_edt(near) * self._pixel - radius

    def covers(self, points: Array, margin: float) -> Mask:
        """The rim counts towards the margin."""
        places = ((points - self._corner) / self._pixel).T
        return ndimage.map_coordinates(self._depth, places, order=1, mode="nearest") >= -max(
            self._rim, margin
        )


def nodes_in(region: Outline | Surroundings, resolution: int | None) -> Array:
    """The centres of the square cells that cover a region, `resolution` of them along its longer side."""
    low, high = region.bounds

    def nodes(count: float, beyond: int) -> Array:
        step = (high - low).max() / count
        counts = np.maximum(np.ceil((high - low) / step - 1e-9), 3) + 2 * beyond
        axes = [
            middle + step * (np.arange(n) - (n - 1) / 2)
            for middle, n in zip((low + high) / 2, counts, strict=True)
        ]
        every = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        return every[region.covers(every, (1 if beyond else 0.75) * step)]

    if resolution is None:
        # A thin region, such as an atoll, needs a finer grid than a compact one, and can afford it.
        resolution = int(min(100 * np.sqrt(_NODES / max(len(nodes(100, 0)), 1)), _LONGEST_SIDE))
    return nodes(resolution, int(isinstance(region, Outline)))
