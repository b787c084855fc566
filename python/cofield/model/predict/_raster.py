"""Values on a grid as an xarray dataset, in the CF conventions that GDAL and rioxarray read."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from cofield._optional import require
from cofield._typing import Array, CRSLike
from cofield.model.predict._geometry import PredictionGeometry
from cofield.model.predict._grid import Grid, unwrapped

if TYPE_CHECKING:
    from pyproj import CRS


def as_raster(
    where: PredictionGeometry, layers: Mapping[str, xr.DataArray], crs: CRSLike | None
) -> xr.Dataset:
    """Each layer has a value for each of the prediction's rows."""
    grid, known = _grid_of(where)
    system = _agreed(known, crs)
    times, moment = np.unique(np.zeros(len(grid.row)) if where.times is None else where.times, False, True)
    if len(np.unique(moment * grid.size + grid.cell)) < len(moment):
        raise ValueError(
            "a raster has one value in each cell, but several rows share a cell and a time; predict one grid "
            "at a time, and join the rasters with xarray.concat"
        )
    described = {"X": {"axis": "X"}, "Y": {"axis": "Y"}}
    coordinates: dict[Hashable, object] = {}
    if system is not None:
        described |= {each["axis"]: each for each in system.cs_to_cf() if each.get("axis") in described}
        dx, dy = (np.ptp(axis) / (len(axis) - 1) for axis in (grid.x, grid.y))
        # GDAL counts from the outer corner of the top left cell.
        transform = " ".join(map(str, [grid.x[0] - dx / 2, dx, 0.0, grid.y[-1] + dy / 2, 0.0, -dy]))
        mapping = system.to_cf() | {"spatial_ref": system.to_wkt(), "GeoTransform": transform}
        coordinates["spatial_ref"] = (), 0, mapping
    time = "time" if where.time_name in (None, "x", "y", *layers) else where.time_name
    coordinates |= {time: times, "y": ("y", grid.y[::-1], described["Y"]), "x": ("x", grid.x, described["X"])}
    raster = xr.Dataset(coords=coordinates)
    for name, layer in layers.items():
        cells = np.full((len(times), len(grid.y), len(grid.x)), np.nan)
        cells[moment, len(grid.y) - 1 - grid.row, grid.column] = layer.values[where.located]
        mapped = {} if system is None else {"grid_mapping": "spatial_ref"}
        raster[name] = (time, "y", "x"), cells, layer.attrs | mapped | {"_FillValue": np.nan}
    return raster.squeeze(time, drop=True) if where.times is None else raster


def _grid_of(where: PredictionGeometry) -> tuple[Grid, CRSLike | None]:
    """That of the rows' own points, which may be in another CRS than the model's, or of their coordinates."""
    if where.coordinates is None or where.coordinates.shape[1] < 2:
        raise ValueError("a raster needs sites in a plane; use to_geodataframe() or to_dataframe()")
    candidates: list[tuple[Array, CRSLike | None, bool]] = [(where.coordinates, where.crs, where.geographic)]
    if (points := where.geometry) is not None and points.crs and (points.geom_type == "Point").all():
        candidates.insert(0, (np.column_stack([points.x, points.y]), points.crs, points.crs.is_geographic))
    for sites, crs, geographic in candidates:
        # A grid around the whole globe is even as it stands.
        for x in [sites[:, 0], unwrapped(sites[:, 0])][:: -1 if geographic else 2]:
            if (grid := Grid.even(np.column_stack([x, sites[:, 1]]))) is not None:
                return grid, crs
    raise ValueError(
        "a raster needs sites on an evenly spaced grid of at least two rows and columns, which may have "
        "gaps; predict on such a grid, or use to_geodataframe()"
    )


def _agreed(known: CRSLike | None, given: CRSLike | None) -> "CRS | None":
    systems = [require("pyproj", "geo").CRS(each) for each in (known, given) if each is not None]
    if len(systems) == 2 and not systems[0].equals(systems[1], ignore_axis_order=True):
        raise ValueError(
            f"the grid's coordinates are in {systems[0].name}, not {systems[1].name}; leave out crs=, and "
            "reproject the raster afterwards"
        )
    return systems[0].to_2d() if systems else None
