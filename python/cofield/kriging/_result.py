"""What predictions at sites have in common: tables and printing."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from cofield._notebook import Printed, printable
from cofield._optional import require
from cofield._typing import Array, CRSLike
from cofield.kriging._input import Sites
from cofield.space._axes import axis_named, map_order

if TYPE_CHECKING:
    import pandas as pd
    from geopandas import GeoDataFrame


def text_table(title: str, names: list[str], columns: dict[str, Iterable[float]]) -> str:
    width = max(map(len, names))
    lines = [title, " " * width + "".join(f"{heading:>14}" for heading in columns)]
    for name, *entries in zip(names, *columns.values(), strict=True):
        lines.append(name.ljust(width) + "".join(f"{entry:>14.5g}" for entry in entries))
    return printable("\n".join(lines))


class Predictions(Printed):
    """Predictions of p variables at m sites, in the caller's order."""

    def __init__(self, mean: Array, covariance: Array, names: list[str], sites: Sites) -> None:
        #: (m, p).
        self.mean = mean
        #: (m, p, p): the covariance of the prediction errors at each site.
        self.covariance = covariance
        #: The variables' names, from the columns of the values or else their numbers.
        self.names = names
        self._sites = sites

    @property
    def variance(self) -> Array:
        """(m, p): the diagonal of `covariance`."""
        return np.einsum("ijj->ij", self.covariance).copy()

    def _per_variable(self) -> dict[str, Array]:
        return {"mean": self.mean, "variance": self.variance}

    def to_dataframe(self) -> pd.DataFrame:
        """The coordinates, `mean_a`, `variance_a` and `covariance_a_b`, under the sites' index."""
        import pandas as pd

        columns = dict(self._sites.coordinates)
        for kind, table in self._per_variable().items():
            columns |= {f"{kind}_{name}": column for name, column in zip(self.names, table.T, strict=True)}
        for (a, first), (b, second) in combinations(enumerate(self.names), 2):
            columns[f"covariance_{first}_{second}"] = self.covariance[:, a, b]
        return pd.DataFrame(columns, index=self._sites.index)

    def to_geodataframe(self, crs: CRSLike | None = None) -> GeoDataFrame:
        """The same table with point geometry. `crs` names the system of sites that came without one."""
        geopandas, sites = require("geopandas", "geo"), self._sites
        axes = [column for key, column in sites.coordinates.items() if key not in ("time", "area")]
        if len(axes) < 2:
            raise ValueError("to_geodataframe needs sites with two or three coordinates; use to_dataframe")
        if (
            sites.chordal
            and sites.named
            and [*map(axis_named, sites.coordinates)] == ["latitude", "longitude"]
        ):
            axes.reverse()
        elif not sites.chordal:
            axes = [axes[k] for k in map_order(list(sites.coordinates)[: len(axes)])]
        if crs is not None and sites.crs is not None and sites.crs != crs:
            raise ValueError(f"the sites are in {sites.crs}; leave out crs=, and call .to_crs on the result")
        crs = sites.crs or crs or ("EPSG:4326" if sites.chordal else None)
        return geopandas.GeoDataFrame(self.to_dataframe(), geometry=geopandas.points_from_xy(*axes), crs=crs)
