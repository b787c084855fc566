"""Summarises posterior draws of a quantity, tile by tile."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from cofield._memory import require_memory
from cofield._typing import Array, Indices, Seed
from cofield.inference._chain import reproducibly
from cofield.inference._workers import as_executor
from cofield.model._derived import as_correlations
from cofield.model._draws import Draws
from cofield.model._frame import as_frame, column
from cofield.model._given import conditioned
from cofield.model._model import count_of, entropy_of
from cofield.model._prediction import STATISTICS, Prediction
from cofield.model._summary import interval_levels
from cofield.model._tiles import Tile, tiles

if TYPE_CHECKING:
    from cofield.model._fit import Fit
    from cofield.model._model import Model

#: In place of new data: the fitted data's rows and then the areas that have none, labelled by id.
EVERY_AREA = object()

_LINEAR = frozenset({"covariates", "varying", "site_level"})
#: The parts of a table that each kind of prediction reads.
_KINDS = {
    **dict.fromkeys(["response", "mean", "linear"], _LINEAR | {"exposure"}),
    "risk": _LINEAR,
    "coefficients": frozenset({"site_level"}),
    **dict.fromkeys(["field", "covariance", "correlation"], frozenset()),
}


@dataclass(frozen=True)
class Request:
    kind: str
    probability: float
    threshold: float | None
    combine: Mapping[str, Any] | None
    joint: bool

    def __post_init__(self) -> None:
        if self.kind not in _KINDS:
            raise ValueError(f"kind must be one of {', '.join(_KINDS)}, not {self.kind!r}")
        interval_levels(self.probability)

    def _pairs(self, p: int) -> tuple[Indices, Indices]:
        return np.triu_indices(p, int(self.kind == "correlation"))

    def columns(self, model: "Model") -> list[str]:
        names = model._design.components
        if self.kind == "coefficients" and model._design.varying is None:
            raise ValueError(
                'kind="coefficients" needs a model with varying=; the fixed ones are posterior["beta"]'
            )
        if self.kind in ("covariance", "correlation"):
            return [f"{names[a]}, {names[b]}" for a, b in zip(*self._pairs(len(names)), strict=True)]
        return names if self.kind in ("field", "coefficients") else model.outcomes

    def weights(self, names: list[str]) -> Array | None:
        if self.combine is None:
            return None
        rows = []
        for label, weights in self.combine.items():
            listed = (
                [weights.get(name, 0) for name in names] if isinstance(weights, Mapping) else list(weights)
            )
            if len(listed) != len(names) or (isinstance(weights, Mapping) and not set(weights) <= set(names)):
                raise ValueError(f"the combination {label!r} needs weights for the columns {names}")
            rows.append(listed)
        return np.array(rows, dtype=float).T

    def values(self, tile: Tile) -> Array:
        if self.kind in ("covariance", "correlation"):
            covariances = tile.local_covariances()
            matrices = covariances if self.kind == "covariance" else as_correlations(covariances)
            return matrices[(..., *self._pairs(matrices.shape[-1]))]
        if self.kind == "risk":
            families = tile.draws.model._design.families
            return np.stack(
                [each.inverse_link(tile.linear[..., j]) for j, each in enumerate(families)], axis=-1
            )
        return {
            "response": tile.responses,
            "mean": lambda: tile.moments()[0],
            "linear": lambda: tile.linear + tile.offset,
            "field": lambda: tile.field,
            "coefficients": tile.coefficients,
        }[self.kind]()


def summarise_tile(tile: Tile, request: Request) -> tuple[Indices, Array, Array | None]:
    """The tile's rows, their statistics as (statistic, row, column), and the draws if they are wanted."""
    with reproducibly():
        values, weights = request.values(tile), request.weights(request.columns(tile.draws.model))
        if weights is not None:
            values = values @ weights
        mean, variance = values.mean(axis=0), values.var(axis=0)
        if request.kind == "response" and weights is None:
            # The moments given each draw are known, so the response's own noise need not be simulated.
            means, variances = tile.moments()
            mean, variance = means.mean(axis=0), means.var(axis=0) + variances.mean(axis=0)
        exceedance = np.where(np.isnan(mean), np.nan, np.mean(values > (request.threshold or 0), axis=0))
        ordered = np.sort(values.transpose(1, 2, 0))
        quantiles = [_quantile(ordered, level) for level in interval_levels(request.probability)]
        return (
            tile.rows,
            np.stack([mean, np.sqrt(variance), *quantiles, exceedance]),
            values if request.joint else None,
        )


def _quantile(ordered: Array, level: float) -> Array:
    below, share = divmod(level * (ordered.shape[-1] - 1), 1)
    low, high = ordered[..., int(below)], ordered[..., min(int(below) + 1, ordered.shape[-1] - 1)]
    return np.where(low == high, low, low + share * (high - low))


def _run(
    work: Iterable[Tile], request: Request, executor: Any
) -> Iterator[tuple[Indices, Array, Array | None]]:
    if executor is None:
        yield from (summarise_tile(tile, request) for tile in work)
        return
    executor, pending = as_executor(executor), deque[Any]()
    for tile in work:
        pending.append(executor.submit(summarise_tile, tile, request))
        if len(pending) > 32:
            yield pending.popleft().result()
    yield from (future.result() for future in pending)


def _every_area(model: "Model") -> pd.DataFrame:
    placement, frame = model._design.placement, model.data
    if placement.graph is None or placement.time is not None:
        return frame
    name, located = placement.columns[0], model._table.located
    absent = np.setdiff1d(np.arange(placement.graph.n), model._table.where.areas)
    ids = column(frame, name, "location=").iloc[located].tolist() + placement.graph.ids[absent].tolist()
    frame = frame.iloc[located].reset_index(drop=name in frame.columns).reindex(range(len(ids)))
    frame[name] = placement.graph.ids[np.append(model._table.where.areas, absent)]
    return frame.set_axis(pd.Index(ids if not len(absent) else frame[name].to_numpy()))


def _geometry(model: "Model", frame: pd.DataFrame, table: Any) -> Any:
    graph = model._design.placement.graph
    if graph is not None and graph.geometry is not None and len(table.located) == len(frame):
        return getattr(graph.geometry, "iloc", graph.geometry)[table.where.areas]
    return frame.geometry if getattr(frame, "active_geometry_name", None) else None


def predict(
    fit: "Fit", data: Any, request: Request, given: Any, most: int | None, seed: Seed, executor: Any
) -> Prediction:
    model, design = fit.model, fit.model._design
    own = data is None or data is EVERY_AREA
    frame = model.data if data is None else _every_area(model) if own else as_frame(data)
    names = request.columns(model)
    names = names if request.weights(names) is None else list(request.combine or ())
    table = design.evaluate(frame, None, needed=not own, parts=_KINDS[request.kind])
    draws = Draws.of(model, fit.posterior, None if most is None else count_of(most, "draws"))
    entropy = (fit._settings.entropy if seed is None else entropy_of(seed)) or 0
    if given is not None:
        draws = conditioned(draws, frame, [given] if isinstance(given, str) else list(given), entropy)
    statistics, kept = np.full((len(STATISTICS), len(frame), len(names)), np.nan), None
    if request.joint:
        size = 40 * len(draws) * len(frame) * model._recorder.p
        require_memory(size, "keeping joint draws", "leave joint=False, or use fewer draws=")
        kept = np.full((len(draws), len(frame), len(names)), np.nan)
    width = model._recorder.p if request.kind in ("covariance", "correlation") else 1
    for rows, summaries, values in _run(
        tiles(draws, table, entropy, request.joint, width), request, executor
    ):
        statistics[:, rows] = summaries
        if kept is not None:
            kept[:, rows] = values
    frames: dict[str, Any] = {
        name: pd.DataFrame(each, frame.index, names)
        for name, each in zip(STATISTICS, statistics, strict=True)
    }
    if request.threshold is None:
        frames["exceedance"] = None
    placement = design.placement
    keys = ([] if placement.geometric else placement.columns) + [placement.time] * (
        placement.time is not None
    )
    return Prediction(
        request.kind,
        request.probability,
        request.threshold,
        **frames,
        draws=None if kept is None else xr.DataArray(kept, {"column": names}, ("sample", "row", "column")),
        places=pd.DataFrame(frame[[key for key in keys if key in frame.columns]]),
        _geometry=_geometry(model, frame, table),
        _coordinates=placement.coordinates(frame) if placement.spatial and placement.graph is None else None,
    )
