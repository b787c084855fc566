"""Pictures that check a fit: its residuals, its replicated data, and its chains' traces."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from scipy.special import betaincinv, ndtri

from cofield._typing import Array, AxesArray, AxesLike, Style
from cofield.model.plots._panels import panels, titled
from cofield.model.results._summary import entries

_REPLICATES, _MOST_TRACES = 50, 60


def plot_quantiles(residuals: pd.DataFrame, ax: AxesLike | None, style: Style) -> Axes | AxesArray:
    """The band holds each sorted residual with probability 0.95, if the model is right."""
    residuals = residuals.dropna(axis=1, how="all")
    axes = panels(ax, residuals.shape[1], 3.8, 3.6, across=3)
    for each, name in zip(axes, residuals, strict=True):
        values = np.sort(residuals[name].dropna().to_numpy())
        ranks = np.arange(1, len(values) + 1)
        lower, middle, upper = (ndtri(betaincinv(ranks, ranks[::-1], level)) for level in (0.025, 0.5, 0.975))
        each.fill_between(middle, lower, upper, color="0.88", linewidth=0)
        each.axline((0, 0), slope=1, color="0.4", linewidth=0.8)
        each.plot(middle, values, **{"marker": "o", "markersize": 2.5, "linestyle": "none"} | style)
        each.set(xlabel="standard normal quantile", ylabel="quantile residual")
    return titled(axes, [f"Residuals of {name}" for name in residuals])


def plot_replicates(
    found: Mapping[str, tuple[Array, Array]], ax: AxesLike | None, style: Style
) -> Axes | AxesArray:
    axes = panels(ax, len(found), 4.4, 3.3, across=3)
    for each, (y, new) in zip(axes, found.values(), strict=True):
        for number, values in enumerate(new[:: -(-len(new) // _REPLICATES)]):
            each.ecdf(values, color="C0", alpha=0.2, linewidth=0.7, label="_" * bool(number) + "replicated")
        each.ecdf(y, **{"color": "black", "linewidth": 1.5, "label": "observed"} | style)
        # A long right tail would squeeze all the rest against the axis.
        if y.min() >= 0 and (y > 0).any() and y.max() > 20 * (typical := np.median(y[y > 0])):
            each.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(typical)))
        each.set(xlabel="value", ylabel="share of rows at or below it")
        each.legend(loc="lower right", frameon=False)
    return titled(axes, [f"{name}: data and replicates" for name in found])


def plot_traces(variables: Mapping[str, xr.DataArray], ax: AxesLike | None, style: Style) -> Axes | AxesArray:
    traces = [
        (label, variable, values)
        for name, variable in variables.items()
        if variable.size
        for label, values in zip(*entries(name, variable), strict=True)
    ]
    if not traces:
        raise ValueError('the fit has no estimated parameter to draw; give names="field"')
    if len(traces) > _MOST_TRACES and ax is None:
        warnings.warn(f"only the first {_MOST_TRACES} of {len(traces):,} traces are drawn", stacklevel=3)
        traces = traces[:_MOST_TRACES]
    axes = panels(ax, len(traces), 4.2, 1.9, across=2 if len(traces) <= 10 else 3)
    for each, (_, variable, values) in zip(axes, traces, strict=True):
        for chain, draws in zip(variable["chain"].values, values, strict=True):
            options = {"linewidth": 0.6, "alpha": 0.8, "label": f"chain {chain}"} | style
            each.plot(variable[variable.dims[1]].values, draws, **options)
        each.set(xlabel="draw", xmargin=0)
    return titled(axes, [label for label, _, _ in traces])
