"""Turns a model's arguments into JSON and numeric arrays, and back, by a closed list of types.

Anything but a number, a text, a truth value, null or a list is an object whose "type" says how to read it.
"""

from __future__ import annotations

import datetime
import decimal
import warnings
from collections.abc import Callable, Hashable, Mapping
from datetime import tzinfo
from functools import cache
from types import UnionType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from cofield import fields, priors
from cofield._optional import require
from cofield._typing import Integers
from cofield.fields.core._field import Sum
from cofield.fields.parameters._access import arguments_of
from cofield.fields.parameters._part import Part
from cofield.fields.parameters._shared import Shared
from cofield.fields.point.varying._latent import LatentCorrelations
from cofield.fields.point.varying._loaded import Processes
from cofield.model.design._frame import geometry_of
from cofield.model.design._specification import Term
from cofield.model.io._own import Own, supplied
from cofield.priors._access import prior_arguments
from cofield.space import Graph, Mesh
from cofield.space._frozen import state_of

if TYPE_CHECKING:
    from geopandas.array import GeometryArray

_LONGEST_INLINE = 16
#: What format 1 lacks: whole classes, and arguments with the defaults at which a file leaves them out.
_NEW_CLASSES = {"Factors", "SharedComponent", "GroupEffect", "Seasonal", "Shared", "Term", "Vecchia"}
_NEW_CLASSES |= {"CressieHuang", "GaussianLoadings", "Gneiting", "LogGaussianVariance", "Nonstationary"}
_NEW_CLASSES |= {"ProductSum", "SoftmaxMixture"}
_NEW_CLASSES |= {f"priors.{name}" for name in ("LKJ", "PCAutocorrelation", "PCRange", "PCSd", "PCShare")}
_NEW_ARGUMENTS: dict[str, dict[str, object]] = {
    "BivariateMatern": {"rho_per_bound": None},
    "CoregionalizedMCAR": {"root": "lower"},
    "Delay": {"amplitude": 1.0},
    "KernelConvolution": {"normalise": None},
    "MardiaMCAR": {"rho": None, "Sigma": None},
    "VaryingLoadings": {"surfaces": None, "theta": None},
    "VaryingVariance": {"g": None, "theta": None},
    "AR1": {"stationary": True, "start": None},
    "RandomWalk": {"order": 1, "step": None},
}
#: Values that are stored as text: their types, most specific first, and how each is read.
_TEXTS: dict[str, tuple[type | UnionType | tuple[type, ...], Callable[[str], object]]] = {
    "timestamp": (datetime.datetime | np.datetime64, pd.Timestamp),
    "timedelta": (datetime.timedelta | np.timedelta64, pd.Timedelta),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "decimal": (decimal.Decimal, decimal.Decimal),
}

Encoded = dict[str, object]


@cache
def _classes() -> dict[str, type]:
    """The only classes that a file can name."""
    listed = {
        f"{prefix}{name}": getattr(module, name)
        for prefix, module in (("", fields), ("priors.", priors))
        for name in module.__all__
    }
    known = {name: kind for name, kind in listed.items() if isinstance(kind, type)}
    parts = {name: kind for name, kind in known.items() if issubclass(kind, Part | priors.Prior)}
    return parts | {
        "Sum": Sum,
        "Processes": Processes,
        "Graph": Graph,
        "Mesh": Mesh,
        "Locations": fields.Locations,
        "Shared": Shared,
        "Term": Term,
    }


def _zone_name(zone: tzinfo) -> str:
    """A name that pandas reads back; failing that UTC, which keeps the instants."""
    try:
        return str(pd.DatetimeTZDtype(tz=str(zone)).tz)
    except (KeyError, ValueError):
        return "UTC"


def _arguments(
    value: Graph | Mesh | Part | priors.Prior | fields.Locations | Shared | Term,
) -> dict[str, object]:
    if isinstance(value, Shared | Term):
        return dict(vars(value))
    if isinstance(value, Graph | Mesh):
        return state_of(value)
    if isinstance(value, Part):
        return arguments_of(value)
    return prior_arguments(value) if isinstance(value, priors.Prior) else value.arguments()


class Encoder:
    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        #: Graphs, meshes and the user's own objects, each of which is stored once and keeps its identity.
        self.shared: list[object] = []
        self._seen: dict[int, tuple[int, object]] = {}
        self._names = {kind: name for name, kind in _classes().items()}
        self._own: list[str] = []
        self.beyond_format_1 = False

    def __call__(self, value: Any, role: str = "") -> object:
        """`role` is the argument that the value is part of."""
        if value is None or value is pd.NA or value is pd.NaT:
            return None
        for name, (kinds, _) in _TEXTS.items():
            if isinstance(value, kinds):
                return {"type": name, "text": str(value)}
        if isinstance(value, np.generic):
            return self(value.item())
        if isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list):
            return [self(item, role) for item in value]
        if isinstance(value, tuple | range):
            return {"type": "tuple", "items": self(list(value), role)}
        if isinstance(value, Mapping):
            pairs = [[self(key), self(item, role)] for key, item in value.items()]
            return {"type": "dict", "pairs": pairs}
        if isinstance(value, np.ndarray):
            return self._array(value, role)
        if isinstance(value, Graph | Mesh):
            return self._once(value, lambda: self._instance(value))
        if isinstance(value, LatentCorrelations):
            return self(value.correlations, role)
        if type(value) in self._names:
            return self._instance(value)
        if callable(value) or isinstance(value, Part | priors.Prior):
            return self._once(value, lambda: self._users(value, role))
        return self._tabular(value)

    def _once(self, value: object, encode: Callable[[], object]) -> Encoded:
        if id(value) not in self._seen:
            self.shared.append(encode())
            self._seen[id(value)] = len(self.shared) - 1, value
        return {"type": "shared", "number": self._seen[id(value)][0]}

    def _instance(
        self, value: Graph | Mesh | Part | priors.Prior | fields.Locations | Shared | Term
    ) -> Encoded:
        name = (
            "Graph"
            if isinstance(value, Graph)
            else "Mesh"
            if isinstance(value, Mesh)
            else self._names[type(value)]
        )
        new = _NEW_ARGUMENTS.get(name, {})
        arguments = {
            key: item for key, item in _arguments(value).items() if key not in new or np.any(item != new[key])
        }
        self.beyond_format_1 |= name in _NEW_CLASSES or bool(new.keys() & arguments.keys())
        return {
            "type": "instance",
            "class": name,
            "arguments": {key: self(item, key) for key, item in arguments.items()},
        }

    def _users(self, value: object, role: str) -> Encoded:
        own = Own.of(value, role, self._own)
        self._own.append(own.name)
        return {"type": "own", **{key: self(item, role) for key, item in vars(own).items()}}

    def _array(self, values: np.ndarray, role: str = "") -> Encoded:
        kind = values.dtype.kind
        described = {"type": "array", "dtype": values.dtype.str, "shape": list(values.shape)}
        if kind not in "biufMm":
            dtype = "str" if kind == "U" else "object"
            return described | {"dtype": dtype, "values": [self(item, role) for item in values.flat]}
        numbers = values.astype({"b": np.int8, "M": np.int64, "m": np.int64}.get(kind, values.dtype)).ravel()
        if numbers.size <= _LONGEST_INLINE:
            return described | {"values": numbers.tolist()}
        self.arrays[name := f"array_{len(self.arrays)}"] = numbers
        return described | {"variable": name}

    def _tabular(self, value: Any) -> object:
        def typed(kind: str, **parts: object) -> Encoded:
            return {"type": kind, **{key: self(part) for key, part in parts.items()}}

        if sparse.issparse(value):
            rows, columns = (entries := sparse.coo_array(value)).coords
            return typed("sparse", shape=value.shape, rows=rows, columns=columns, values=entries.data)
        if isinstance(value, pd.DataFrame):
            columns = {name: value[name] for name in value}
            active = getattr(geometry_of(value), "name", None)
            return typed("frame", columns=columns, index=value.index, geometry=active)
        if isinstance(value, pd.MultiIndex):
            return typed("levels", levels=[value.get_level_values(k) for k in range(value.nlevels)])
        if isinstance(value, pd.RangeIndex):
            return typed("range", bounds=[value.start, value.stop, value.step], name=value.name)
        if isinstance(value, pd.Index):
            return typed("index", values=pd.Series(value), name=value.name)
        if isinstance(value, pd.Period):
            return typed("period", ordinal=value.ordinal, frequency=value.freqstr)
        if isinstance(value, pd.Interval):
            return typed("interval", left=value.left, right=value.right, closed=value.closed)
        if isinstance(value, bytes):
            return typed("bytes", hex=value.hex())
        if not isinstance(value, pd.Series):
            warnings.warn(f"labels of type {type(value).__name__} are saved as text", stacklevel=1)
            return str(value)
        if value.dtype.name == "geometry":
            blobs = [
                blob if isinstance(blob, bytes) else b""
                for blob in require("geopandas", "geo").GeoSeries(value.array).to_wkb()
            ]
            crs = value.array.crs and value.array.crs.to_wkt()
            wkb, lengths = np.frombuffer(b"".join(blobs), np.uint8), np.array(list(map(len, blobs)))
            return typed("shapes", wkb=wkb, lengths=lengths, crs=crs)
        if isinstance(value.dtype, pd.CategoricalDtype):
            levels = value.array
            return typed("categorical", codes=levels.codes, levels=levels.categories, ordered=levels.ordered)
        if isinstance(value.dtype, pd.DatetimeTZDtype):
            return typed("zoned", utc=value.dt.tz_convert(None), zone=_zone_name(value.dt.tz))
        return self._array(value.to_numpy(None if isinstance(value.dtype, np.dtype) else object))


def _shapes(wkb: NDArray[np.uint8], lengths: Integers, crs: str | None) -> GeometryArray:
    blobs = [part.tobytes() or None for part in np.split(wkb, np.cumsum(lengths)[:-1])]
    return require("geopandas", "geo").GeoSeries.from_wkb(blobs, crs=crs).array


def _frame(columns: dict[Hashable, object], index: pd.Index, geometry: Hashable) -> pd.DataFrame:
    frame = pd.DataFrame(columns, pd.RangeIndex(len(index))).set_axis(index)
    return frame if geometry is None else require("geopandas", "geo").GeoDataFrame(frame, geometry=geometry)


_READERS: dict[str, Callable[..., object]] = {
    **{name: lambda text, read=read: read(text) for name, (_, read) in _TEXTS.items()},
    "tuple": lambda items: tuple(items),
    "dict": lambda pairs: dict(pairs),
    "bytes": lambda hex: bytes.fromhex(hex),
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "interval": pd.Interval,
    "sparse": lambda shape, rows, columns, values: sparse.csr_array((values, (rows, columns)), shape),
    "range": lambda bounds, name: pd.RangeIndex(*bounds, name=name),
    "index": lambda values, name: pd.Index(_inferred(values), name=name, tupleize_cols=False),
    "levels": lambda levels: pd.MultiIndex.from_arrays(levels),
    "categorical": lambda codes, levels, ordered: pd.Categorical.from_codes(codes, levels, ordered),
    "zoned": lambda utc, zone: pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone).array,
    "shapes": _shapes,
    "frame": _frame,
}


def _inferred(values: np.ndarray) -> list[object] | np.ndarray:
    return values.tolist() if values.dtype == object else values


class Decoder:
    """Malformed input raises a ValueError, TypeError or LookupError."""

    def __init__(
        self, arrays: Mapping[str, ArrayLike], shared: list[object], objects: Mapping[str, object]
    ) -> None:
        self.arrays, self.objects = arrays, objects
        self.shared: list[object] = []
        for entry in shared:
            self.shared.append(self(entry))

    def __call__(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self(item) for item in value]
        if not isinstance(value, dict):
            return value
        if (kind := value["type"]) == "shared":
            return self.shared[value["number"]]
        if kind == "instance":
            if value["class"] not in _classes():
                raise ValueError(f"it names the class {value['class']!r}, which this cofield does not have")
            return _classes()[value["class"]](**{key: self(item) for key, item in value["arguments"].items()})
        parts = {key: self(item) for key, item in value.items() if key != "type"}
        if kind == "own":
            return supplied(Own(**parts), self.objects)
        return self._array(**parts) if kind == "array" else _READERS[kind](**parts)

    def _array(
        self, dtype: str, shape: list[int], values: Any = None, variable: str | None = None
    ) -> np.ndarray:
        if dtype == "object":
            return np.fromiter(values, object, len(values)).reshape(shape)
        if dtype != "str" and np.dtype(dtype).kind not in "biufMm":
            raise ValueError(f"it has an array of type {dtype!r}")
        return np.array(values if variable is None else self.arrays[variable], dtype).reshape(shape)
