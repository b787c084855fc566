"""Where a prediction's rows are, in the terms that maps need."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cofield._optional import require
from cofield._slips import quietly
from cofield._typing import Array, CRSLike, Geometry, Indices, Mask, TimeLike
from cofield.fields.core._contract import SPACE
from cofield.model.compiled._compiled import CompiledModel
from cofield.model.design._design import Table
from cofield.model.design._frame import geometry_of, names_in
from cofield.model.design.supports._clock import as_time
from cofield.model.design.supports._placement import Placement
from cofield.space import Graph
from cofield.space._ids import IdIndex, listing

if TYPE_CHECKING:
    from geopandas import GeoSeries


@dataclass(frozen=True, eq=False)
class PredictionGeometry:
    """Arrays have an entry for each row in `located`, and are None where the model has no such thing."""

    count: int
    located: Indices
    #: The column of ids, or the names of the coordinates.
    names: list[Hashable]
    ids: Any
    coordinates: Array | None
    times: np.ndarray | None
    #: Whether the coordinates are longitude and latitude.
    geographic: bool
    #: A GeoSeries.
    geometry: GeoSeries | None
    graph: Graph | None
    #: The coordinates' reference system, and the column of times.
    crs: CRSLike | None = None
    time_name: Hashable = None
    #: For each row of the fitted data: its site, its time, and whether the outcome was observed there.
    data_sites: Array | None = None
    data_times: np.ndarray | None = None
    observed: Mask | None = None

    @staticmethod
    def of_each(
        model: CompiledModel, frame: pd.DataFrame, table: Table, outcomes: Iterable[int]
    ) -> list[PredictionGeometry]:
        """Outcomes that have the same terms have the same map, though each has its own sites with data."""
        maps: dict[Hashable, PredictionGeometry] = {}
        observed, each = model.table.observed, []
        for j in outcomes:
            if (key := tuple(j in term.outcomes for term in model.design.terms)) not in maps:
                maps[key] = PredictionGeometry.of(model, frame, table, j)
            # A hurdle's first part has its zeros too.
            first = next(own[0] for own in model.design.parts.values() if j in own)
            each.append(replace(maps[key], observed=observed[:, first]))
        return each

    @staticmethod
    def of(model: CompiledModel, frame: pd.DataFrame, table: Table, outcome: int) -> PredictionGeometry:
        """That of the outcome's own terms, or of the others' if it has none on a map."""
        placements = {k: term.placement for k, term in enumerate(model.design.terms) if term.placement}
        own_terms = [k for k in [*table.terms, *placements] if outcome in model.design.terms[k].outcomes]
        mapped, located, times = (
            _mapped_term(placements, frame, [*own_terms, *placements]),
            table.located,
            None,
        )
        timed = next(
            (k for k, rows in table.terms.items() if k in own_terms and rows.where.time is not None), None
        )
        if mapped is not None:
            with quietly():
                where, rows = placements[mapped].locate(frame, np.zeros(len(frame), dtype=bool), SPACE)
            located = np.intersect1d(located, rows, assume_unique=True)
        if timed is not None:
            dated = table.terms[timed]
            located = np.intersect1d(located, dated.located, assume_unique=True)
            times = placements[timed].time_labels(dated.where.time[np.searchsorted(dated.located, located)])
        shapes = None if (own := geometry_of(frame)) is None else own.iloc[located]
        found = PredictionGeometry(len(frame), located, [], None, None, times, False, shapes, None)
        found = replace(found, time_name=None if timed is None else placements[timed].time)
        if mapped is None:
            return found
        placement = placements[mapped]
        if (graph := placement.graph) is not None:
            areas, known = where.areas[np.searchsorted(rows, located)], _area_shapes(model, mapped, graph)
            shapes = shapes if known is None else known.reindex(areas)
            return replace(found, names=placement.columns, ids=graph.ids[areas], geometry=shapes, graph=graph)
        axes: list[Hashable] = ["longitude", "latitude"] if placement.geographic else ["x", "y"]
        names, coordinates = (
            axes if placement.geometric else placement.columns,
            placement.coordinates(frame)[located],
        )
        if timed is not None:
            dated = model.table.terms[timed]
            labels = pd.Series(np.asarray(placements[timed].time_labels(dated.where.time)), dated.located)
            found = replace(found, data_times=labels.reindex(range(len(model.spec.data))).to_numpy())
        return replace(
            found,
            names=names,
            coordinates=coordinates,
            geographic=placement.geographic,
            crs=crs_of(placement),
            data_sites=placement.coordinates(model.spec.data),
        )

    def sites_with_data(self, time: float | pd.Timestamp | None) -> Array:
        assert self.data_sites is not None and self.observed is not None
        kept = self.observed & np.isfinite(self.data_sites).all(axis=1)
        kept &= True if self.data_times is None else self.data_times == time
        return np.unique(self.data_sites[kept], axis=0)

    def is_like(self, other: PredictionGeometry) -> bool:
        return (
            self.names == other.names
            and (self.times is None) == (other.times is None)
            and np.array_equal(self.located, other.located)
        )

    def shapes(self, geometry: Geometry | None = None) -> GeoSeries:
        """A GeoSeries for the located rows. A `geometry` joins areas by id, and sites by position."""
        if geometry is None and self.geometry is None and self.ids is not None:
            raise ValueError(
                "neither the graph nor the data has shapes; give geometry=, a GeoDataFrame with the column "
                f"{self.names[0]!r} or a GeoSeries indexed by id, or build the graph with from_polygons"
            )
        geopandas = require("geopandas", "geo")
        if geometry is not None and self.ids is not None:
            return _joined(geometry, self.names[0], self.ids)
        if geometry is not None:
            shapes = geopandas.GeoSeries(getattr(geometry, "geometry", geometry))
            if len(shapes) != self.count:
                raise ValueError(f"geometry= has {len(shapes):,} shapes for {self.count:,} rows")
            return shapes.iloc[self.located]
        if self.geometry is not None:
            return self.geometry
        if self.coordinates is None or self.coordinates.shape[1] < 2:
            raise ValueError("the rows have no shapes or sites in a plane; give geometry=, one for each row")
        points = geopandas.points_from_xy(*self.coordinates.T)
        return geopandas.GeoSeries(points, crs=self.crs)

    def lattice_shape(self) -> tuple[int, int] | None:
        """The rows and columns, if the areas have no shapes and their graph is a plane `Graph.lattice`."""
        graph = self.graph
        if graph is None or self.geometry is not None:
            return None
        # The first cell's neighbours are the next one, the one below, and with the queen's rule one more.
        for columns in graph.W[[0]].indices.tolist():
            shape = graph.n // columns, columns
            if shape[0] * columns == graph.n and any(
                graph == Graph.lattice(shape, rule=rule) for rule in ("rook", "queen")
            ):
                return shape if columns > 1 else (1, graph.n)
        return None

    def during(self, time: TimeLike | None) -> tuple[Indices, float | pd.Timestamp | None]:
        """The entries at one time, by default the last, and that time."""
        if self.times is None:
            if time is not None:
                raise ValueError("time= was given, but the field does not vary in time")
            return np.arange(len(self.located)), None
        known = pd.Index(np.unique(self.times))
        wanted = known[-1] if time is None else as_time(time, known.dtype.kind == "M")
        if known.dtype.kind == "f":
            nearest = known[np.abs(known - wanted).argmin()]
            wanted = nearest if np.isclose(nearest, wanted, rtol=2e-7, atol=0) else wanted
        if wanted not in known:
            raise ValueError(f"no row has the time {time!r}; the times are {listing(map(time_text, known))}")
        return np.flatnonzero(self.times == wanted), wanted


def crs_of(placement: Placement) -> CRSLike | None:
    known = placement.projection and placement.projection.crs
    return known or ("EPSG:4326" if placement.geographic else None)


def each_time(time: TimeLike | Iterable[TimeLike] | None) -> list[TimeLike | None]:
    """`time=` as a list, in which None stands for the default."""
    times = list(time) if isinstance(time, Iterable) and not isinstance(time, str) else [time]
    if not times:
        raise ValueError("time= is empty; give a time or a list of times")
    return times


def time_text(time: float | pd.Timestamp) -> str:
    return str(time).removesuffix(" 00:00:00") if isinstance(time, pd.Timestamp) else f"{time:.10g}"


def _mapped_term(placements: Mapping[int, Placement], frame: pd.DataFrame, order: list[int]) -> int | None:
    """The first term on areas or sites that the frame locates."""
    for k in order:
        if (placement := placements.get(k)) is None or not placement.has_map:
            continue
        if geometry_of(frame) is not None if placement.geometric else {*placement.columns} <= names_in(frame):
            return k
    return None


def _area_shapes(model: CompiledModel, k: int, graph: Graph) -> GeoSeries | None:
    """The shapes that the graph or else the data has, indexed by position in the graph."""
    table = model.table.terms[k]
    if graph.geometry is not None:
        return graph.geometry.reset_index(drop=True)
    if (shapes := geometry_of(model.spec.data)) is None:
        return None
    areas, first = np.unique(table.where.areas, return_index=True)
    return shapes.iloc[table.located[first]].set_axis(areas)


def _joined(geometry: Geometry, name: Hashable, ids: np.ndarray) -> GeoSeries:
    if (shapes := geometry_of(geometry)) is None:
        raise TypeError(f"geometry must be a GeoDataFrame or a GeoSeries, not {type(geometry).__name__}")
    named = name in getattr(geometry, "columns", ())
    shapes = shapes.set_axis(pd.Index(geometry[name]) if named else geometry.index)
    if shapes.index.has_duplicates:
        shapes = shapes.to_frame().dissolve(level=0).geometry
    within = f"geometry's column {name!r}" if named else f"geometry's index (it has no column {name!r})"
    return shapes.iloc[IdIndex(shapes.index).positions(ids, "areas", within)]
