"""From the weights that users bring to one canonical symmetric matrix."""

from typing import Any, Literal

import numpy as np
from scipy import sparse

from cofield._slips import warn
from cofield.linalg._input import columns_array
from cofield.linalg._precision import entry_rows
from cofield.space._ids import listing

Symmetrize = bool | Literal["union", "mutual", "mean"]

# Weights that went through single precision or a text file agree to about seven digits.
_ROUNDING = 1e-6
# The error of a standardised weight that was printed to three decimals.
_PRINTING = 5.01e-4


def as_matrix(W: Any) -> sparse.csr_array:
    """A float64 CSR copy of a square sparse or dense matrix."""
    if not sparse.issparse(W):
        given, W = W, np.asarray(W)
        if W.ndim == 0:
            raise TypeError(
                f"W must be a matrix, libpysal weights or a NetworkX graph, not {type(given).__name__}; "
                "for a file use Graph.read"
            )
    if W.ndim != 2 or W.shape[0] != W.shape[1]:
        raise ValueError(f"W must be square, not {W.shape}; see also Graph.from_edges and .from_polygons")
    if W.dtype.kind not in "biufO":
        raise TypeError(f"W must hold real numbers, not {W.dtype}")
    matrix = sparse.csr_array(columns_array(W) if sparse.issparse(W) else W.astype(np.float64, copy=False))
    return matrix.sign() if W.dtype == bool else matrix


def from_links(
    tails: np.ndarray, heads: np.ndarray, weights: np.ndarray | None, ids: np.ndarray, directed: bool
) -> sparse.csr_array:
    """The matrix of links between positions. A repeated link counts once; undirected ones go both ways."""
    n = len(ids)
    weights = np.ones(len(tails)) if weights is None else weights
    keys, first, group = np.unique(tails.astype(np.int64) * n + heads, return_index=True, return_inverse=True)
    clashes = ~np.isclose(weights, weights[first][group], rtol=_ROUNDING, atol=0, equal_nan=True)
    if clashes.any():
        k = np.argmax(clashes)
        raise ValueError(
            f"the pair {_pair(ids, tails[k], heads[k])} is listed with two weights, "
            f"{weights[first[group[k]]]:g} and {weights[k]:g}; keep one"
        )
    tails, heads, weights = tails[first], heads[first], weights[first]
    if not directed:
        lone = ~np.isin(heads.astype(np.int64) * n + tails, keys, assume_unique=True)
        tails, heads = np.r_[tails, heads[lone]], np.r_[heads, tails[lone]]
        weights = np.r_[weights, weights[lone]]
    return sparse.csr_array((weights, (tails, heads)), shape=(n, n))


def canonical(
    W: sparse.csr_array, ids: np.ndarray, symmetrize: Symmetrize, unstandardize: bool
) -> sparse.csr_array:
    """Exactly symmetric positive weights with sorted indices and no diagonal. `W` is consumed."""
    if symmetrize not in (False, True, "union", "mutual", "mean"):
        raise ValueError(f'symmetrize must be True, False, "union", "mutual" or "mean", not {symmetrize!r}')
    W.sum_duplicates()
    W.eliminate_zeros()
    _refuse_bad_entries(W, ids, allow_self_links=bool(symmetrize))
    if unstandardize:
        W = _unstandardized(W)
    if symmetrize:
        W = W - sparse.diags_array(W.diagonal())
    else:
        _refuse_asymmetry(W, ids)
    if symmetrize == "mutual":
        W = W.minimum(W.T)
    elif symmetrize == "mean":
        W = (W + W.T) / 2
    else:
        W = W.maximum(W.T)
    W.sum_duplicates()
    W.eliminate_zeros()
    index = np.int32 if max(W.nnz, W.shape[0]) < 2**31 else np.int64
    return sparse.csr_array((W.data, W.indices.astype(index), W.indptr.astype(index)), shape=W.shape)


def _pair(ids: np.ndarray, i: int, j: int) -> str:
    return f"({listing(ids[[i, j]])})"


def _refuse_bad_entries(W: sparse.csr_array, ids: np.ndarray, allow_self_links: bool) -> None:
    rows = entry_rows(W)
    faults = {
        "is not finite; use 0 for areas that are not neighbours": ~np.isfinite(W.data),
        "is negative, which symmetrize= cannot mend; give adjacency weights, not a precision": W.data < 0,
        "is a self-link; clear the diagonal, or pass symmetrize=True, which drops self-links": (
            (rows == W.indices) & (not allow_self_links)
        ),
    }
    for fault, where in faults.items():
        if where.any():
            k = np.argmax(where)
            raise ValueError(
                f"the weight {W.data[k]:g} of the pair {_pair(ids, rows[k], W.indices[k])} {fault}"
            )


def _asymmetric(W: sparse.csr_array, tolerance: float = _ROUNDING) -> tuple[np.ndarray, np.ndarray]:
    """The entries that exceed their mirror image by more than rounding."""
    return ((1 - tolerance) * W > W.T).nonzero()


def _refuse_asymmetry(W: sparse.csr_array, ids: np.ndarray) -> None:
    rows, columns = _asymmetric(W)
    if len(rows):
        i, j = rows[0], columns[0]
        raise ValueError(
            f"the neighbours are not symmetric: the pair {_pair(ids, i, j)} has weight {W[i, j]:g} but "
            f"{_pair(ids, j, i)} has {W[j, i]:g} (pairs that differ: {len(rows):,}). Pass symmetrize=True "
            'to link two areas when either names the other, or symmetrize="mutual" when both do'
        )


def _unstandardized(W: sparse.csr_array) -> sparse.csr_array:
    """S, where W = diag(S 1)⁻¹ S and S is binary or symmetric; W itself if it has no such form."""
    counts = np.diff(W.indptr)
    slack = np.where(counts > 1, counts * _PRINTING, 1e-12)
    if (W.data == 1).all() or (np.abs(W.sum(axis=1) - (counts > 0)) > slack).any():
        return W
    if np.allclose(W.data, W.data[W.indptr[entry_rows(W)]], rtol=_ROUNDING, atol=0):
        recovered, outcome = W.sign(), "the binary weights behind them are used"
    elif len(_asymmetric(W)[0]) and not len(_asymmetric(W.sign())[0]):
        recovered = _balanced(W)
        outcome = "the symmetric weights behind them are used, scaled to average 1 in each component"
        # Rounding adds up along the paths of the spanning tree.
        if len(_asymmetric(recovered, 100 * _ROUNDING)[0]):
            return W
        recovered = (recovered + recovered.T) / 2
    else:
        return W
    warn(f"the weights are row-standardised; {outcome} (see Graph's unstandardize=)")
    return recovered


def _balanced(W: sparse.csr_array) -> sparse.csr_array:
    """diag(d) W, with dᵢ Wᵢⱼ = dⱼ Wⱼᵢ along a spanning forest, and mean weight 1 in each component."""
    from scipy.sparse import csgraph

    _, labels = csgraph.connected_components(W, directed=False)
    roots = np.unique(labels, return_index=True)[1]
    _, parent, _ = csgraph.dijkstra(
        W, indices=roots, unweighted=True, min_only=True, return_predecessors=True
    )
    child = np.flatnonzero(parent >= 0)
    log_d = np.zeros(W.shape[0])
    log_d[child] = np.log(W[parent[child], child]) - np.log(W[child, parent[child]])
    parent[roots] = roots
    # Pointer doubling sums the log ratios from each node to its root.
    while (parent != parent[parent]).any():
        log_d, parent = log_d + log_d[parent], parent[parent]
    rows = entry_rows(W)
    weights = W.data * np.exp(log_d[rows] - log_d.max())
    component = labels[rows]
    weights *= np.bincount(component)[component] / np.bincount(component, weights)[component]
    return sparse.csr_array((weights, W.indices, W.indptr), shape=W.shape)
