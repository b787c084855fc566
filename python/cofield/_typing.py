"""Type aliases shared by the whole package."""

from collections.abc import Hashable, Iterable, Sequence
from datetime import date, timedelta
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from concurrent.futures import Executor

    import pandas as pd
    from distributed import Client
    from geopandas import GeoDataFrame, GeoSeries
    from matplotlib.axes import Axes
    from pyproj import CRS

Array = NDArray[np.floating[Any]]
Numbers = float | Array
Indices = NDArray[np.intp]
Integers = NDArray[np.integer[Any]]
Mask = NDArray[np.bool]
Selection = Integers | Mask | slice | list[int]
Seed = int | np.random.SeedSequence | np.random.Generator | None
# A number or array fixes a parameter, a prior has it estimated, and None asks for the default prior.
Parameter = Any

Sparse: TypeAlias = sp.sparray | sp.spmatrix
Matrix: TypeAlias = Array | Sparse
AxesArray = NDArray[np.object_]
# Keyword arguments on their way to Matplotlib.
Style = dict[str, Any]

# What users may give. Quoted names keep their packages from being imported.
MatrixLike: TypeAlias = ArrayLike | Sparse
IdsLike = Iterable[Hashable]
TableLike: TypeAlias = Union[ArrayLike, "pd.DataFrame"]
Geometry: TypeAlias = Union["GeoSeries", "GeoDataFrame"]
SitesLike: TypeAlias = TableLike | Geometry
TimeLike: TypeAlias = Union[float, str, date, timedelta, np.datetime64, "pd.Period"]
CRSLike: TypeAlias = Union["CRS", str, int]
AxesLike: TypeAlias = Union["Axes", Sequence["Axes"], AxesArray]
ExecutorLike: TypeAlias = Union["Executor", "Client"]
