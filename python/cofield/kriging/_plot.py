"""Pictures of variograms."""

from itertools import product
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from cofield._typing import Array, AxesArray, Style
from cofield.fields.core._field import Field
from cofield.kriging._semivariances import Semivariances


def plot_variogram(sample: Semivariances, field: Field | None, ax: Any, style: Style) -> AxesArray:
    p = len(sample.names)
    lags = np.linspace(1e-6, 1, 150) * np.nanmax(sample.distance, initial=0)
    curves = None if field is None else _curves(sample, field, lags)
    if ax is None:
        size = (1.6 + 2.8 * p, 1.1 + 2.1 * p)
        ax = plt.subplots(p, p, sharex=True, figsize=size, layout="constrained")[1]
    if np.size(ax) != p * p:
        raise ValueError(f"ax must be a {p} × {p} array of axes, as from plt.subplots({p}, {p})")
    grid = np.reshape(ax, (p, p))
    if sample.direction is not None:
        style = {"label": f"along {sample.direction.round(2).tolist()}"} | style
    for a, b in product(range(p), repeat=2):
        axes, count = grid[a, b], sample.count[:, a, b]
        axes.set_visible(a >= b or not sample._symmetric or axes.has_data())
        if a < b and sample._symmetric:
            continue
        # A point's area shows how many pairs stand behind it.
        areas = 8 + 32 * count / max(count.max(), 1)
        points = axes.scatter(sample.distance[:, a, b], sample.gamma[:, a, b], **{"s": areas} | style)
        if curves is not None:
            axes.plot(lags, curves[:, a, b], color=[*points.get_facecolor(), "black"][0], linewidth=1.2)
        axes.axhline(0, color="0.8", linewidth=0.8, zorder=0)
        axes.update_datalim([(0, 0)])
        axes.autoscale_view()
        axes.set_title(sample._title(a, b))
        axes.set(xlabel="distance" if a == p - 1 else "", ylabel="semivariance" if b == 0 else "")
    if "label" in style:
        grid[0, 0].legend(fontsize="small", loc="lower right")
    return grid


def _curves(sample: Semivariances, field: Field, lags: Array) -> Array:
    """Half the covariance of z(s + h) − z(s), or half the variance of z_a(s + h) − z_b(s)."""
    m, p, half = len(lags), len(sample.names), sample._lags(lags / 2)
    if field.p != p:
        raise ValueError(f"the field has {field.p} component(s) but the variogram has {p}")
    ends = np.vstack([sample._centre + half, sample._centre - half])
    blocks = np.einsum("sialib->sliab", field.covariance(ends, ends).reshape(2, m, p, 2, m, p))
    ahead, behind, across = blocks[0, 0], blocks[1, 1], blocks[0, 1]
    if sample.pseudo:
        return (np.einsum("iaa->ia", ahead)[:, :, None] + np.einsum("ibb->ib", behind)[:, None]) / 2 - across
    return (ahead + behind - across - across.mT) / 2
