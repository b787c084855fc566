"""Posterior summaries of a quantity at many rows."""

import html
from dataclasses import dataclass
from typing import Any

import pandas as pd

from cofield._typing import Array

STATISTICS = ("mean", "sd", "lower", "median", "upper", "exceedance")


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """Each statistic is a DataFrame with the caller's rows and a column for each outcome or component."""

    kind: str
    #: The probability between `lower` and `upper`.
    probability: float
    threshold: float | None
    mean: pd.DataFrame
    sd: pd.DataFrame
    lower: pd.DataFrame
    median: pd.DataFrame
    upper: pd.DataFrame
    #: The probability of exceeding `threshold`, if one was given.
    exceedance: pd.DataFrame | None
    #: With `joint=True`, an xarray array over (sample, row, column).
    draws: Any
    #: Where the rows are: columns of ids, coordinates and times, as the user gave them.
    places: pd.DataFrame
    #: Each row's polygon or point where the data or the graph has them, as a GeoSeries.
    _geometry: Any
    #: Each row's coordinates, for a field on sites.
    _coordinates: Array | None

    def to_dataframe(self) -> pd.DataFrame:
        """The places, and then a column such as "zinc_mean" for each column and statistic."""
        tables = {name: table for name in STATISTICS if (table := getattr(self, name)) is not None}
        columns = {
            f"{column}_{name}": table[column].to_numpy()
            for column in self.mean
            for name, table in tables.items()
        }
        return self.places.assign(**columns)

    def to_geodataframe(self, geometry: Any = None, crs: Any = None) -> Any:
        """`to_dataframe` with the data's geometry, the graph's, or points at the sites.

        Args:
            geometry: A shape for each row, if neither the data nor the graph has any.
        """
        from cofield._optional import require

        geopandas = require("geopandas", "geo")
        geometry = self._geometry if geometry is None else geometry
        if geometry is None and self._coordinates is not None and self._coordinates.shape[1] > 1:
            geometry = geopandas.points_from_xy(*self._coordinates.T)
        if geometry is None:
            raise ValueError("neither the data nor the graph has shapes; give geometry=, one for each row")
        shapes = geopandas.GeoSeries(geometry, crs=crs or getattr(geometry, "crs", None))
        return geopandas.GeoDataFrame(self.to_dataframe(), geometry=shapes.array)

    def _title(self) -> str:
        return f"Prediction of the {self.kind} at {len(self.mean):,} rows, with {100 * self.probability:g}% intervals"

    def __repr__(self) -> str:
        return f"{self._title()}\n{self.to_dataframe()!r}"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(self._title())}</p>{self.to_dataframe().to_html(max_rows=10)}"
