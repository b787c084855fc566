"""A prediction, as users receive it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from cofield._typing import AxesArray, AxesLike, TimeLike
from cofield.model.predict._geometry import each_time
from cofield.model.predict._summaries import Summaries, statistic_named
from cofield.space._outline import Outline

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Prediction(Summaries):
    """Each statistic is a DataFrame with the caller's rows and a column for each outcome or component."""

    def plot(
        self,
        statistic: str = "mean",
        *,
        columns: str | Sequence[str] | None = None,
        geometry: Outline | None = None,
        time: TimeLike | Sequence[TimeLike] | None = None,
        ax: AxesLike | None = None,
        **style: Any,
    ) -> Axes | AxesArray:
        """Maps a statistic, with a panel for each column and time. The arguments are those of `Fit.plot_map`.

        Areas are filled. Sites are a surface if they lie on a grid, dots if not, and a curve if on a line.
        `shading="nearest"` draws a grid's cells as they are. Totals that have no map are drawn as medians
        with their intervals.
        """
        from cofield.model.plots._curves import plot_totals
        from cofield.model.plots._maps import plot_maps

        mapped = any(
            each.ids is not None or each.coordinates is not None for each in self._geometries.values()
        )
        if self.aggregate and not mapped:
            return plot_totals(self, columns, ax, style)
        views = [(self, each) for each in each_time(time)]
        return plot_maps(views, statistic_named(statistic), columns, geometry, ax, style)
