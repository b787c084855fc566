"""Chooses what a fit's map shows, and the places at which to predict it."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from cofield._slips import warn
from cofield._typing import Array, Geometry, TimeLike
from cofield.fields.parameters._access import meshes_in
from cofield.model.compiled._catalogue import TermNames, TermPiece
from cofield.model.compiled._compiled import CompiledModel
from cofield.model.design._arguments import count_of
from cofield.model.design._frame import as_frame, column, names_in
from cofield.model.design._frame import columns as table_of
from cofield.model.design.supports._covariate_axis import CovariateAxis
from cofield.model.design.supports._placement import Placement
from cofield.model.plots._region import Outline, Surroundings, nodes_in
from cofield.model.predict._areas import every_area
from cofield.model.predict._components import Components
from cofield.model.predict._geometry import crs_of, each_time
from cofield.model.predict._grid import unwrapped
from cofield.model.predict._request import KINDS, OF_COMPONENTS, Request
from cofield.model.predict._risks import with_reference
from cofield.space import _elements

# Kriging a grid costs much more for each draw than reading the stored field does.
_GRID_DRAWS = 200


def _grid(
    model: CompiledModel, k: int, placement: Placement, resolution: int | None, geometry: Geometry | None
) -> Array | None:
    """Nodes over the outline or else around the sites, or None if the sites span no line or plane."""
    sites = placement.coordinates(model.spec.data)[model.table.terms[k].located]
    if placement.geographic:
        sites[:, 0] = unwrapped(sites[:, 0])
    low, extent = sites.min(axis=0), np.ptp(sites, axis=0)
    if (
        len(low) > 2
        or not extent.all()
        or np.linalg.matrix_rank((sites - sites[0]) / extent, 1e-9) < len(low)
    ):
        return None
    outline = None
    if len(low) == 1:
        count = 4 * max(resolution or 60, 3)
        nodes = low + extent * (np.arange(count)[:, None] + 0.5) / count
    else:
        if geometry is not None:
            outline = Outline.of(
                geometry, crs_of(placement), placement.geographic and sites[:, 0].max() > 180
            )
            outline = None if outline.area.is_empty else outline
        if outline and ((outline.bounds[0] > low + 2 * extent) | (outline.bounds[1] < low - extent)).any():
            raise ValueError(
                "geometry= lies far from all the sites; give it in the same coordinates as the data"
            )
        nodes = nodes_in(outline or Surroundings(sites), resolution)
        nodes = nodes[np.abs(nodes[:, 1]) <= 90] if placement.geographic else nodes
    inside = np.ones(len(nodes), dtype=bool)
    for mesh in () if callable(placement.metric) else meshes_in(model.design.terms[k].field):
        inside &= _elements.locate(mesh.vertices, mesh.triangles, nodes)[0] >= 0
    if outline and outline.covers(nodes[~inside], 0).sum() > 0.01 * len(nodes):
        warn(
            "part of geometry= lies outside the mesh, and is left grey; to map it, fit a mesh that covers it"
        )
    return nodes[inside] if inside.any() else None


@dataclass(frozen=True, eq=False)
class ChosenMap:
    frame: pd.DataFrame
    request: Request
    #: The time to draw, if one was asked for and the map has times.
    time: TimeLike | None
    #: The number of draws to use by default.
    draws: int | None = None


def _has_map(model: CompiledModel, piece: TermPiece) -> bool:
    placement = model.design.terms[piece.k].placement
    return placement is not None and placement.has_map and "space" in model.catalogue.needs(piece).axes


def unmapped_piece(model: CompiledModel, terms: TermNames) -> TermPiece | None:
    """The one piece that was asked for, if it runs along times, a covariate or levels alone."""
    pieces = model.catalogue.select(terms or [])
    if len(pieces) != 1 or _has_map(model, pieces[0]) or len(model.catalogue.needs(pieces[0]).axes) > 1:
        return None
    return model.catalogue.pieces.get(model.catalogue.name_of(pieces[0]))


def axis_name(model: CompiledModel, piece: TermPiece) -> str:
    locator = model.design.terms[piece.k].locator
    if isinstance(locator, CovariateAxis):
        return locator.label
    return ":".join(map(str, locator.variables(model.catalogue.needs(piece))))


class _Map:
    """That of the first chosen term with areas or sites, or else of the model's first."""

    def __init__(
        self, model: CompiledModel, pieces: list[TermPiece], time: object, columns: str | Sequence[str] | None
    ) -> None:
        self.model, design = model, model.design
        mapped = [each.k for each in [*pieces, *model.catalogue.select(None)] if _has_map(model, each)]
        named = {columns} if isinstance(columns, str) else {*(columns or ())}
        mapped.sort(
            key=lambda k: (
                not named
                & {
                    *design.components(design.terms[k]),
                    *(design.outcomes[j] for j in design.terms[k].outcomes),
                }
            )
        )
        if not mapped or (placement := design.terms[mapped[0]].placement) is None:
            raise ValueError(
                "the field has no areas or sites, so there is no map to draw; terms= draws any one term"
            )
        self.k, self.placement = mapped[0], placement
        #: The data's rows at one time, by default the last, and that time under each of its columns' names.
        self.rows, self.moment = model.table.terms[self.k].located, dict[Hashable, object]()
        for piece in self._beside(pieces):
            own, rows = design.terms[piece.k].placement, model.table.terms[piece.k]
            if (
                own
                and own.clock
                and "time" in model.catalogue.needs(piece).axes
                and own.time not in self.moment
            ):
                last = column(model.spec.data, own.time, "time=").iloc[rows.located[rows.where.time.argmax()]]
                self.moment[own.time] = cell = last if time is None else own.clock.cell(time)
                wanted = own.clock.read(pd.DataFrame({own.time: [cell]}))
                self.rows = np.intersect1d(self.rows, rows.located[rows.where.time == wanted])

    def reads(self, kind: str, pieces: list[TermPiece]) -> list[Hashable]:
        """The columns, besides the place and time, that a kind of prediction needs."""
        model = self.model
        names = model.design.variables_of(
            KINDS[kind], {piece.k: model.catalogue.needs(piece) for piece in pieces}
        )
        components = Components(model.design, pieces)
        if kind == "coefficients" and any(term.varying and not term.is_smooth for term in components.terms):
            names += [
                name
                for means in Components(model.design, pieces, True).means(model).values()
                for name in means.modifiers
            ]
        return [name for name in dict.fromkeys(names) if name not in [*self.placement.columns, *self.moment]]

    def default_kind(self, pieces: list[TermPiece], new_data: pd.DataFrame | None) -> str:
        design = self.model.design
        if design.terms[self.k].varying is not None and pieces:
            return "coefficients"
        counts = all(family.log_link and family.discrete for family in design.families)
        if self.placement.graph is not None and counts and new_data is None:
            # An area has one risk only if its rows agree on the covariates.
            needed = self.reads("risk", pieces)
            table = table_of(
                self.model.spec.data.iloc[self.rows], [*self.placement.columns, *needed], "the map"
            )
            single = not table.drop_duplicates().iloc[:, 0].duplicated().any()
            return "risk" if single and (len(self.rows) or not needed) else "field"
        offset = any(len(regression.offsets.formula) for regression in design.regressions)
        logged = all(design.families[own[-1]].log_link for own in design.parts.values())
        kind = "risk" if (logged and offset) or design.trials_vary else "mean"
        return (
            kind
            if (set() if new_data is None else names_in(new_data)) >= {*self.reads(kind, pieces)}
            else "field"
        )

    def _beside(self, pieces: list[TermPiece]) -> list[TermPiece]:
        """Those that share an outcome with the mapped term."""
        terms = self.model.design.terms
        return [each for each in pieces if {*terms[each.k].outcomes} & {*terms[self.k].outcomes}]

    def on_it(self, pieces: list[TermPiece]) -> list[TermPiece]:
        """Those of them that the map's places and time are enough for."""
        return [each for each in self._beside(pieces) if each.k == self.k or not self.reads("field", [each])]


def _apart(model: CompiledModel, terms: TermNames) -> list[TermNames]:
    """The named terms, or else every term on areas or sites, with a sum as its parts."""
    pieces = model.catalogue.pieces
    if terms is None:
        sums = {each.k for each in pieces.values() if each.parts is not None}
        whole = {name: each for name, each in pieces.items() if each.parts is not None or each.k not in sums}
        return [name for name, each in whole.items() if _has_map(model, each)] or [None]
    if not (names := [terms] if isinstance(terms, str) else list(terms)):
        raise ValueError('by="term" needs at least one term')
    for name in names:
        if not all(_has_map(model, each) for each in model.catalogue.select(name)):
            raise ValueError(
                f"the term {name!r} has no map; draw it by itself, with terms={name!r} and no by="
            )
    return [*names]


def choose_maps(
    model: CompiledModel,
    kind: str | None,
    terms: TermNames,
    by: str | None,
    new_data: object,
    time: TimeLike | Sequence[TimeLike] | None,
    threshold: float | None,
    resolution: int | None,
    columns: str | Sequence[str] | None,
    geometry: Geometry | None,
) -> list[ChosenMap]:
    """One for each term, if they are drawn apart, and for each time at which it differs."""
    if by not in (None, "term"):
        raise ValueError(f'by must be "term" or None, not {by!r}; for panels by time, give time= a list')
    resolution = None if resolution is None else count_of(resolution, "resolution")
    frame, times = None if new_data is None else as_frame(new_data), each_time(time)
    grid = cache(lambda k, placement: _grid(model, k, placement, resolution, geometry))
    found = []
    for names in _apart(model, terms) if by else [terms]:
        pieces = model.catalogue.select(names)
        maps = [_Map(model, pieces, each, columns) for each in times]
        own = kind or ("field" if pieces else "linear")
        if (
            kind is None
            and names is None
            and len(kinds := {each.default_kind(pieces, frame) for each in maps}) == 1
        ):
            own = kinds.pop()
        for each in times if maps[0].moment else [None]:
            found.append(_choose(model, own, names, frame, each, threshold, columns, grid))
    if time is not None and all(each.time is None for each in found):
        raise ValueError("time= was given, but the field does not vary in time")
    return found


def _choose(
    model: CompiledModel,
    kind: str,
    terms: TermNames,
    frame: pd.DataFrame | None,
    time: object,
    threshold: float | None,
    columns: str | Sequence[str] | None,
    grid: Callable[[int, Placement], Array | None],
) -> ChosenMap:
    pieces = model.catalogue.select(terms)
    chosen = _Map(model, pieces, time, columns)
    if terms is None and kind in OF_COMPONENTS and len(shown := chosen.on_it(pieces)) < len(pieces):
        terms, pieces = [model.catalogue.name_of(each) for each in shown], shown
        chosen = _Map(model, pieces, time, columns)
    if threshold is None and kind in OF_COMPONENTS:
        threshold = 0.0
    request, draws, placement = Request(kind, threshold=threshold, terms=terms), None, chosen.placement
    if (
        threshold is None
        and kind == "risk"
        and all(model.design.families[own[-1]].log_link for own in model.design.parts.values())
    ):
        request = with_reference(model, request)
    if frame is not None:
        absent = {name: value for name, value in chosen.moment.items() if name not in names_in(frame)}
        return ChosenMap(_filled(frame, absent) if absent else frame, request, time)
    if placement.graph is not None:
        frame = every_area(model, chosen.k, chosen.rows)
    elif not chosen.reads(kind, pieces) and (nodes := grid(chosen.k, placement)) is not None:
        frame, draws = placement.frame_of(nodes), _GRID_DRAWS
    elif len(chosen.rows):
        frame = model.spec.data.iloc[chosen.rows]
    else:
        raise ValueError(f"the data have no row at the time {time!r}; give new_data= for it")
    # A part that does not vary in time is the same in all of an area's rows, and needs none of them.
    idle = [] if chosen.moment or placement.time not in frame.columns else [placement.time]
    needed = chosen.reads(kind, pieces)
    return ChosenMap(
        _filled(frame.drop(columns=[name for name in idle if name not in needed]), chosen.moment),
        request,
        time,
        draws,
    )


def _filled(frame: pd.DataFrame, values: Mapping[Hashable, object]) -> pd.DataFrame:
    frame = frame.copy()
    for name, value in values.items():
        frame[name] = value
    return frame
