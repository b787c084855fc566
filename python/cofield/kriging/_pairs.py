"""Sums over all pairs of sites, by distance, without listing the pairs."""

import numpy as np
from scipy.spatial.distance import cdist

from cofield._typing import Array, Indices

# The distances between two blocks of this many sites stay in cache.
_BLOCK = 200


def pair_sums(
    sites: Array, features: Array, flags: Array, edges: Array, cone: tuple[Array, float] | None
) -> tuple[Array, Array]:
    """Σ f_i f_jᵀ for the features and Σ d_ij g_i g_jᵀ for the flags, over the ordered pairs i ≠ j in a bin.

    Bin 0 has d = 0, and bin b has edges[b − 1] < d ≤ edges[b]. A cone is a unit vector and a cosine, and
    keeps the pairs whose s_i − s_j lies within that angle of it.

    Two compact blocks of sites are only a few bins apart, so each bin is one product with a 0–1 matrix.
    """
    blocks = _blocks(sites, np.arange(len(sites)))
    low, high = (np.array([end(sites[block], axis=0) for block in blocks]) for end in (np.min, np.max))
    pieces = [(sites[block], features[block], flags[block]) for block in blocks]
    sums = np.zeros((2, len(edges), features.shape[1], features.shape[1]))
    lengths = np.zeros((2, len(edges), flags.shape[1], flags.shape[1]))
    for i, (points, left, left_flags) in enumerate(pieces):
        gaps = np.maximum(low[i:] - high[i], low[i] - high[i:]).clip(0)
        for j in i + np.flatnonzero(np.linalg.norm(gaps, axis=1) <= edges[-1] * (1 + 1e-12)):
            others, right, right_flags = pieces[j]
            distance = cdist(points, others)
            nearest = distance.min()
            first, last = np.searchsorted(edges, [nearest, distance.max()]).tolist()
            sides = _sides(points, others, distance, cone, i == j)
            reached = distance <= edges[first - 1] if first else False
            for b in range(first, min(last + 1, len(edges))):
                within = distance <= edges[b]
                inside, reached = within ^ reached if b else distance == 0, within
                # Coincident sites have no direction, so they count both ways.
                for side, kept in enumerate(sides if b else _sides(points, others, distance, None, i == j)):
                    weights = (inside if kept is None else inside & kept).astype(float)
                    sums[side, b] += left.T @ (weights @ right)
                    weights *= distance
                    lengths[side, b] += left_flags.T @ (weights @ right_flags)
    for total in (sums, lengths):
        both_ways = slice(None if cone is None else 1)
        total[1, both_ways] = total[0, both_ways]
    return sums[0] + sums[1].mT, lengths[0] + lengths[1].mT


def _sides(
    points: Array, others: Array, distance: Array, cone: tuple[Array, float] | None, same: bool
) -> list:
    """Masks of the pairs that count as (i, j), and under a cone of those that count as (j, i)."""
    once = np.tri(len(points), k=-1, dtype=bool) if same else None
    if cone is None:
        return [once]
    along = np.subtract.outer((points - points[0]) @ cone[0], (others - points[0]) @ cone[0])
    # Pairs on the cone's edge, as a grid has many, are inside whatever the rounding.
    reach = distance * (cone[1] - 1e-12)
    forward = along >= reach
    sides = [forward, (along <= -reach) & ~forward]
    return sides if once is None else [side & once for side in sides]


def _blocks(sites: Array, index: Indices) -> list[Indices]:
    if len(index) <= _BLOCK:
        return [index]
    points = sites[index]
    order = np.argsort(points[:, np.ptp(points, axis=0).argmax()])
    cut = -(-len(index) // _BLOCK) // 2 * _BLOCK
    return _blocks(sites, index[order[:cut]]) + _blocks(sites, index[order[cut:]])
