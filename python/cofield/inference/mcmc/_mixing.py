"""How well a chain mixes, by running it."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from cofield._typing import Array
from cofield.inference.mcmc._map_chain import MapChain
from cofield.inference.mcmc._path_chains import PathChain
from cofield.inference.mcmc._pilots import pilot

_PILOTS = (160, 240, 400, 800)
# R-hat alone rests on the sizes, so they may mix a little more slowly than what the effective size rests on.
_WEIGHT_OF_SIZES = 0.85


def autocorrelation_times(values: Array) -> Array:
    """For each column, that of its normal scores and, in a second row, that of their sizes (Geyer 1992)."""
    count = len(values)
    scores = ndtri((rankdata(values, axis=0) - 0.5) / count)
    series = np.hstack([scores, np.abs(scores)])
    spectrum = np.abs(np.fft.rfft(series - series.mean(axis=0), 2 * count, axis=0)) ** 2
    covariances = np.fft.irfft(spectrum, axis=0)[: count // 2 * 2]
    pairs = np.minimum.accumulate(covariances.reshape(-1, 2, series.shape[1]).sum(axis=1)).clip(0)
    with np.errstate(invalid="ignore"):
        times = np.nan_to_num(2 * pairs.sum(axis=0) / covariances[0] - 1, nan=count)
    return times.reshape(2, -1)


def _slowest(visited: Array) -> float:
    """The largest of many noisy times is too large, so each half of the draws names the other's slowest."""
    whole, first, second = (
        (autocorrelation_times(each) * [[1], [_WEIGHT_OF_SIZES]]).ravel()
        for each in (visited, *np.array_split(visited, 2))
    )
    crossed = whole[first.argmax()] * second[first.argmax()] * whole[second.argmax()] * first[second.argmax()]
    return float(max(max(crossed, 0) ** 0.25, np.quantile(whole, 0.75), 0.5))


def measure_mixing(
    chain: MapChain | PathChain, most_evaluations: float, rng: np.random.Generator, tick: Callable[[], None]
) -> tuple[float, int]:
    """The longest autocorrelation time among θ's smooth coordinates, and the sweeps that it took to tell.

    One that clearly takes more than `most_evaluations` is not measured closely.
    """
    space = chain.space
    count, visited = space.smooth, np.empty((0, space.smooth))
    for sweeps in _PILOTS if count else ():
        fresh = pilot(chain, sweeps, rng, tick)[1][:, :count]
        visited = np.vstack([visited, [space.aligned(u, chain.tuning.origin) for u in fresh]])
        if (
            len(visited) > 45 * (time := _slowest(visited))
            or time * chain.tally.evaluations / len(visited) > 2 * most_evaluations
            or len(visited) == sum(_PILOTS)
        ):
            return time, len(visited)
    return 1.0, 1
