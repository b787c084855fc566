"""The one check of sites, values and options, for variograms and co-kriging alike."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from cofield._typing import Array, Indices
from cofield.fields._locations import Locations, as_locations
from cofield.space._ids import listing
from cofield.space._sites import as_sites, chordal, is_geographic

Metric = Literal["euclidean", "chordal"] | None


@dataclass(frozen=True, eq=False)
class Sites:
    """Locations as the field sees them, with what is needed to label results as the caller did."""

    where: Locations
    chordal: bool
    coordinates: dict[str, Any]
    #: Whether the coordinates' names are the caller's own.
    named: bool
    index: Any
    crs: Any

    def __len__(self) -> int:
        return len(self.where)


def read_sites(given: Any, metric: Metric, what: str = "sites", like: Sites | None = None) -> Sites:
    """Sites under a metric. Those `like` others take their metric and CRS."""
    if metric not in (None, "euclidean", "chordal"):
        raise ValueError(f'metric must be "euclidean", "chordal" or None, not {metric!r}')
    crs = getattr(given, "crs", None) if hasattr(type(given), "geom_type") else None
    named = hasattr(given, "columns") and not hasattr(type(given), "geom_type")
    columns = {str(key): key for key in given.columns} if named else {}
    if like is not None and like.named and columns.keys() == like.coordinates.keys():
        given = given[[columns[key] for key in like.coordinates]]
    raw = given if isinstance(given, Locations) else as_locations(as_sites(given, what))
    on_sphere = metric == "chordal" or (metric is None and is_geographic(given))
    if like is not None:
        if metric is None and on_sphere and like.crs is None:
            raise ValueError(
                f"{what} are in longitude and latitude but sites have no CRS: give them one, or say "
                'metric="chordal" or metric="euclidean"'
            )
        on_sphere = like.chordal
        if crs is not None and like.crs is not None and crs != like.crs:
            given = given.to_crs(like.crs)
    where = raw if isinstance(given, Locations) or crs is None else Locations(given)
    if on_sphere:
        points = chordal(given if crs is not None else where.sites)
        where = where._with(sites=points)
    if like is not None and _describe(where) != _describe(like.where):
        raise ValueError(f"{what} have {_describe(where)} but sites have {_describe(like.where)}")

    coordinates = {}
    if raw.sites is not None:
        coordinates = dict(zip(map(str, given.columns) if named else "xyz", raw.sites.T, strict=False))
    coordinates |= {
        key: value for key, value in [("time", raw.time), ("area", raw.areas)] if value is not None
    }
    index = given.index if hasattr(given, "iloc") else None
    return Sites(where, on_sphere, coordinates, named, index, like.crs if like and crs is None else crs)


def _describe(where: Locations) -> str:
    parts = [] if where.sites is None else [f"{where.sites.shape[1]} coordinate(s)"]
    parts += [name for name, value in [("times", where.time), ("areas", where.areas)] if value is not None]
    return " and ".join(parts + [f"covariate {name!r}" for name in sorted(where.covariates)])


def read_table(given: Any, what: str) -> tuple[Array, list[str] | None]:
    """Numbers as an (n, k) array with NaN for what is missing, and the columns' names if they have any."""
    names = [str(name) for name in given.columns] if hasattr(given, "columns") else None
    if names is None and getattr(given, "name", None):
        names = [str(given.name)]
    if isinstance(given, np.ma.MaskedArray):
        given = np.ma.filled(given.astype(float), np.nan)
    try:
        table = np.asarray(given)
        if table.dtype.kind not in "biufO":
            raise TypeError(f"they are of type {table.dtype}")
        if table.dtype.kind == "O" and hasattr(given, "isna"):
            table = np.where(np.asarray(given.isna()), np.nan, table)
        table = table.astype(float, order="C")
    except (TypeError, ValueError) as error:
        among = f" in columns {listing(names)}" if names else ""
        raise TypeError(f"{what}{among} must be numbers, with NaN where one is missing ({error})") from None
    if table.ndim not in (1, 2):
        raise ValueError(f"{what} must have a row for each site, not shape {table.shape}")
    return (table[:, None] if table.ndim == 1 else table), names


def refuse_entries(bad: Any, names: list[str] | None, problem: str, advice: str) -> None:
    if bad.any():
        rows, columns = np.flatnonzero(bad.any(axis=1)), np.flatnonzero(bad.any(axis=0))
        raise ValueError(
            f"{problem} in rows {listing(rows)} (counting from 0), column "
            f"{listing([names[j] if names else j for j in columns])}; {advice}"
        )


def read_data(sites: Any, values: Any, metric: Metric) -> tuple[Sites, Array, list[str]]:
    """The sites, the (n, p) values and the variables' names."""
    table, names = read_table(values, "values")
    refuse_entries(np.isinf(table), names, "values are infinite", "use NaN for what was not observed")
    needed = ~np.isnan(table).all(axis=1)
    if not needed.any():
        raise ValueError("values holds no observation: it is empty or all NaN")
    if hasattr(sites, "__len__") and len(sites) != len(table):
        raise ValueError(f"there are {len(sites)} sites but values has {len(table)} rows; it must be (n, p)")
    try:
        read = read_sites(sites, metric)
    except ValueError:
        if needed.all() or isinstance(sites, Locations):
            raise
        # A row with no value needs no coordinates, so it borrows another's and keeps its number.
        read = read_sites(_rows(sites, np.where(needed, np.arange(len(table)), needed.argmax())), metric)
        coordinates = {key: np.where(needed, value, np.nan) for key, value in read.coordinates.items()}
        read = replace(read, coordinates=coordinates, index=sites.index if hasattr(sites, "iloc") else None)
    if read.index is None and hasattr(values, "iloc"):
        read = replace(read, index=values.index)
    if names and len(set(names)) < len(names):
        raise ValueError(f"the columns of values need distinct names, not {listing(names)}")
    return read, table, names or [str(j) for j in range(table.shape[1])]


def _rows(table: Any, rows: Indices) -> Any:
    if hasattr(table, "iloc"):
        return table.iloc[rows]
    return (table if hasattr(table, "columns") else np.asanyarray(table))[rows]


def whole_number(value: Any, what: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{what} must be a whole number of at least {least}, not {value!r}")
    return int(value)
