"""Where each row of a table is: its area or site, its time, and the covariates that the field uses."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from cofield._typing import Array, Indices
from cofield.fields._field import Field
from cofield.fields._locations import Locations
from cofield.model._frame import column, geometry_of, is_date, numbers, refuse
from cofield.space import chordal
from cofield.space._sites import as_sites, is_geographic

_ADVICE = "fill it in, drop those rows, or leave every response missing there"


class Placement:
    """Reads locations from the fitted data and from new data in the same way."""

    def __init__(self, field: Field, frame: pd.DataFrame, location: Any, time: Any, metric: Any) -> None:
        self.graph, self.covariates, axes = field._graph(), field._covariates(), field._axes()
        self.spatial, self.time = "space" in axes, time if "time" in axes else None
        if "time" in axes and time is None:
            raise ValueError("the field varies in time, so the model needs time=, the column that holds it")
        if time is not None:
            column(frame, time, "time=")
        self.dated = self.time is not None and is_date(column(frame, time, "time="))
        listed = isinstance(location, list | tuple | pd.Index | np.ndarray)
        self.columns: list[Any] = []
        if location is not None and self.spatial:
            self.columns = list(location) if listed else [location]
        geometry = getattr(geometry_of(frame), "name", None)
        if self.graph is not None and len(self.columns) != 1:
            raise ValueError("an areal field needs location=, the one column that holds each row's area id")
        if self.spatial and not self.columns:
            if geometry is None:
                raise ValueError("a field on sites needs location=, the columns that hold the coordinates")
            self.columns = [geometry]
        if len(self.columns) > 3:
            raise ValueError(f"location= takes the names of 1 to 3 columns, not {len(self.columns)} entries")
        self.geometric = self.graph is None and geometry is not None and self.columns == [geometry]
        self.crs = frame.crs if self.geometric else None
        if metric is None:
            metric = "chordal" if self.graph is None and _in_degrees(frame, self.columns) else "euclidean"
        if metric not in ("euclidean", "chordal") and not callable(metric):
            raise ValueError(
                f'metric must be "euclidean", "chordal" or a function of the coordinates, not {metric!r}'
            )
        self.metric = metric

    def variables(self) -> list[Any]:
        return [*self.columns, *([] if self.time is None else [self.time]), *self.covariates]

    def coordinates(self, frame: pd.DataFrame) -> Array:
        """As the user gave them, with NaN where they are missing."""
        if not self.geometric:
            return np.column_stack([numbers(frame, name, "location=") for name in self.columns])
        if geometry_of(frame) is None:
            raise ValueError("the model was built from a GeoDataFrame's points, so new data need points too")
        points = frame.geometry if self.crs is None or frame.crs is None else frame.geometry.to_crs(self.crs)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            present = (points.notna() & ~points.is_empty).to_numpy()
        found = as_sites(points[present], "the data's geometry")
        coordinates = np.full((len(frame), found.shape[1]), np.nan)
        coordinates[present] = found
        return coordinates

    def frame_of(self, coordinates: Array) -> pd.DataFrame:
        """The inverse of `coordinates`."""
        if not self.geometric:
            return pd.DataFrame(coordinates, columns=self.columns)
        import geopandas

        return geopandas.GeoDataFrame(geometry=geopandas.points_from_xy(*coordinates.T), crs=self.crs)

    def times(self, frame: pd.DataFrame) -> Array:
        """Numbers as they are, and dates in days since 1970."""
        values = column(frame, self.time, "time=")
        if is_date(values) != self.dated:
            raise TypeError(
                f"the column {self.time!r} held {'dates' if self.dated else 'numbers'} in the fitted data"
            )
        if not self.dated:
            return numbers(frame, self.time, "time=")
        values = values.dt.to_timestamp() if isinstance(values.dtype, pd.PeriodDtype) else values
        elapsed = pd.to_datetime(values, utc=True) - pd.Timestamp(0, unit="s", tz="UTC")
        return (elapsed / pd.Timedelta(days=1)).to_numpy(float)

    def time_labels(self, times: Any) -> Any:
        if not self.dated:
            return times
        return np.rint(np.asarray(times) * 86_400_000).astype(np.int64).astype("datetime64[ms]")

    def _euclidean(self, sites: Array) -> Array:
        if self.metric == "euclidean" or not len(sites):
            return sites
        mapped = (
            chordal(sites) if self.metric == "chordal" else as_sites(self.metric(sites), "metric's result")
        )
        if len(mapped) != len(sites):
            raise ValueError(
                f"metric must return a row for each of {len(sites):,} sites, not {len(mapped):,}"
            )
        return mapped

    def locate(self, frame: pd.DataFrame, needed: Any) -> tuple[Locations, Indices]:
        """The locations of the rows that have one, and those rows. A `needed` row without one is refused."""
        found: dict[str, Any] = {name: numbers(frame, name, "the field") for name in self.covariates}
        absent = {f"the column {name!r}": ~np.isfinite(values) for name, values in found.items()}
        sites = areas = time = None
        if self.time is not None:
            time = self.times(frame)
            absent[f"the time {self.time!r}"] = ~np.isfinite(time)
        if self.graph is not None:
            ids = column(frame, self.columns[0], "location=").rename(self.columns[0])
            lacking = ~np.isfinite(ids) if ids.dtype.kind == "f" else ids.isna()
            absent[f"the area id {self.columns[0]!r}"] = lacking.to_numpy()
        elif self.spatial:
            sites = self.coordinates(frame)
            for name, values in zip(self.columns * 3, sites.T, strict=False):
                absent[f"the coordinate {name!r}"] = ~np.isfinite(values)
        for what, bad in absent.items():
            refuse(frame, bad & needed, f"{what} is missing or infinite", _ADVICE)
        rows = np.flatnonzero(~np.any(list(absent.values()), axis=0))
        if self.graph is not None:
            areas = self.graph.index(ids.iloc[rows])
        elif sites is not None:
            sites = self._euclidean(sites[rows])
        covariates = {name: values[rows] for name, values in found.items()}
        return Locations(
            sites, time=None if time is None else time[rows], covariates=covariates, areas=areas
        ), rows

    def support(self, located: Locations) -> tuple[Locations, Indices, Indices]:
        """The model's distinct locations, each located row's index in them, and the order that lists them.

        Areas without data stay in, at every time. The list follows the data's rows and then the graph.
        """
        everything = located
        if self.graph is not None and not self.covariates:
            times = None if located.time is None else np.unique(located.time)
            areas = np.tile(np.arange(self.graph.n), 1 if times is None else len(times))
            everything = located._join(
                Locations(areas=areas, time=None if times is None else times.repeat(self.graph.n))
            )
        where, index = everything._distinct()
        return where, index[: len(located)], np.argsort(np.unique(index, return_index=True)[1])


def _in_degrees(frame: pd.DataFrame, names: list[Any]) -> bool:
    """Whether the frame's CRS says that these columns are longitude and latitude."""
    shapes = geometry_of(frame)
    if shapes is None or not is_geographic(shapes):
        return False
    if names == [shapes.name]:
        return True
    if len(names) != 2 or not (shapes.geom_type.dropna() == "Point").all():
        return False
    given = [numbers(frame, name, "location=") for name in names]
    return np.allclose(given, [shapes.x, shapes.y], equal_nan=True)
