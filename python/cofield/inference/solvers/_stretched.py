"""A Markov term in coordinates that follow its posterior as θ moves, at no cost in large factorisations.

The nodes are split into modes that are nearly independent, each with a small posterior for its components. A
point w at the reference becomes the point x that stands likewise in those posteriors at θ. So weak data give
the prior's whitening, and strong data give x itself (Papaspiliopoulos, Roberts and Sköld 2007). Any such map
keeps the density exact; a good one makes θ nearly independent of w.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh, lapack
from scipy.linalg import null_space as complement
from scipy.sparse.linalg import spsolve

import cofield._core as _core
from cofield._partials import Partials
from cofield._typing import Array, Indices
from cofield.inference.problem._parameters import Theta
from cofield.inference.solvers._terms import MarkovTerm, pull_back_form
from cofield.linalg._adjoints import lower_part
from cofield.linalg._constrained_factor import prior_logdet
from cofield.linalg._null_space import NullSpace
from cofield.linalg._precision import FormAdjoint, KroneckerPrecision, Precision
from cofield.linalg._roots import lower_cholesky

# Beyond this many nodes a dense basis costs too much. θ is then known so well that one block serves them all.
_MOST_MODES = 1200
# The most matrices on the nodes whose combinations stand for the prior.
_MOST_MATRICES = 12

#: Takes the gradient in x to those in w and in the blocks, with the log-Jacobian's added.
Unstretch = Callable[[Array], tuple[Array, Array]]
#: Takes the blocks and w to x, log |dx/dw| and the way back. Both vectors have a row for each node.
Stretch = Callable[[Array, Array], tuple[Array, float, Unstretch]]


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the data say of a term's vector at the reference."""

    #: The likelihood's. Not knowing β takes `explained` explainedᵀ off it.
    precision: sp.csr_array
    explained: Array
    #: The posterior's.
    mean: Array


class _NodeSet:
    """Nodes of b components each, among which the prior is about Σ matrix ⊗ block, whatever θ is."""

    #: Each matrix's entries at `pairs`.
    matrices: Array
    pairs: tuple[Indices, Indices]

    def __init__(self, nodes: Indices, precisions: Sequence[Precision]) -> None:
        self.nodes, (count, b), reference = nodes, nodes.shape, precisions[0]
        if isinstance(reference, KroneckerPrecision):
            self.matrices, self.pairs = reference.terms.weights.T, np.divmod(reference.terms.pairs, count)
            return
        pattern = reference.pattern
        node, component = np.full(pattern.size, -1), np.zeros(pattern.size, np.intp)
        node[nodes], component[nodes] = np.arange(count)[:, None], np.arange(b)
        self._entries = np.flatnonzero((node[pattern.rows] >= 0) & (node[pattern.columns] >= 0))
        rows, columns = pattern.rows[self._entries], pattern.columns[self._entries]
        pairs, pair = np.unique(node[rows] * count + node[columns], return_inverse=True)
        self.pairs, self._cells = (
            np.divmod(pairs, count),
            (pair * b + component[rows]) * b + component[columns],
        )
        tables = np.hstack([table / np.linalg.norm(table) for table in map(self._table, precisions)])
        spans, sizes, _ = np.linalg.svd(tables, full_matrices=False)
        self.matrices = np.ascontiguousarray(spans[:, sizes > 1e-7 * sizes[0]][:, :_MOST_MATRICES].T)

    def _table(self, precision: Precision) -> Array:
        """A row for each pair of nodes."""
        table = np.zeros((len(self.pairs[0]), self.nodes.shape[1] ** 2))
        table.put(self._cells, precision.values.take(self._entries))
        return table

    def blocks(self, precision: Precision) -> Array:
        """One in each row."""
        if isinstance(precision, KroneckerPrecision):
            return np.ascontiguousarray(precision.blocks.reshape(len(self.matrices), -1))
        return self.matrices.dot(self._table(precision))

    def add_adjoint(self, in_blocks: Array, adjoint: Array) -> None:
        if adjoint.ndim == 3:
            adjoint += in_blocks.reshape(adjoint.shape)
        else:
            adjoint[self._entries] += self.matrices.T.dot(in_blocks).take(self._cells)

    def matrix(self, entries: Array) -> sp.csr_array:
        return sp.csr_array((entries, self.pairs), (len(self.nodes),) * 2)


class _Basis:
    """B has the modes' values on the nodes, and C B = I."""

    def __init__(self, B: Array, C: Array) -> None:
        self.to_nodes, self.to_modes = _core.PanelMatrix(B), _core.PanelMatrix(C)
        #: The transposes, which carry gradients the other way.
        self.back_to_modes, self.back_to_nodes = _core.PanelMatrix(B.T), _core.PanelMatrix(C.T)


class _Modes:
    """The modes diagonalise both the data's precision and the reference prior's, averaged over components."""

    def __init__(self, nodes: _NodeSet, reference: Precision, evidence: Evidence, local: bool) -> None:
        """If the prior is `local`, linking no two nodes, the modes are the nodes."""
        (count, b), flat, blocks = nodes.nodes.shape, nodes.nodes.ravel(), nodes.blocks(reference)
        data = sp.coo_array(evidence.precision[flat][:, flat])
        explained = evidence.explained[flat].reshape(count, b, -1)
        found = None if local else self._find_modes(nodes, reference, data, explained)
        self.basis = None if found is None else _Basis(*found)
        basis = sp.eye_array(count, format="csr") if found is None else found[0]
        weights = np.column_stack([_diagonal_in(basis, nodes.matrix(each)) for each in nodes.matrices])
        (i, a), (j, c) = (np.divmod(index, b) for index in data.coords)
        own = np.zeros((len(weights), b * b))
        for place in np.unique(a * b + c):
            mine = a * b + c == place
            own[:, place] = _diagonal_in(
                basis, sp.csr_array((data.data[mine], (i[mine], j[mine])), (count, count))
            )
        if not local:
            half = np.tensordot(basis, explained, (0, 0))
            own -= (half @ half.transpose(0, 2, 1)).reshape(own.shape)
        self.posteriors = _core.BlockPosteriors(
            self._to_modes(evidence.mean[nodes.nodes]), own, weights, blocks, not local
        )

    @staticmethod
    def _find_modes(
        nodes: _NodeSet, reference: Precision, data: sp.coo_array, explained: Array
    ) -> tuple[Array, Array]:
        """Constrained directions are left out."""
        (count, b), null_space = nodes.nodes.shape, reference.null_space
        own = nodes.matrices.T @ nodes.blocks(reference)[:, :: b + 1]
        units = 1 / own[np.equal(*nodes.pairs)].mean(axis=0)
        prior = nodes.matrix(own @ units).toarray()
        (i, a), (j, c) = (np.divmod(index, b) for index in data.coords)
        seen = sp.coo_array((data.data * units[a] * (a == c), (i, j)), (count, count)).toarray()
        seen -= (half := (explained * np.sqrt(units)[:, None]).reshape(count, -1)) @ half.T
        held = np.empty((count, 0))
        if null_space is not None:
            held = null_space.basis.tocsr()[nodes.nodes.ravel()].toarray().reshape(count, -1)
        free = complement(held[:, held.any(axis=0)].T) if held.any() else np.eye(count)
        total = free.T @ (prior + seen) @ free
        shares, vectors = eigh(free.T @ prior @ free, total)
        # The smoothest modes go first, to have blocks of their own. A level that β hides would come last.
        order = np.argsort(shares / (prior.diagonal() @ (free @ vectors) ** 2))[:4]
        vectors = np.hstack([vectors[:, order], np.delete(vectors, order, axis=1)])
        return free @ vectors, vectors.T @ total @ free.T

    def _to_modes(self, w: Array) -> Array:
        return np.ascontiguousarray(w) if self.basis is None else self.basis.to_modes @ w

    def __call__(self, blocks: Array, w: Array) -> tuple[Array, float, Unstretch]:
        modes, basis = self._to_modes(w), self.basis
        stretched, log_jacobian = self.posteriors.stretch(blocks, modes)
        if not math.isfinite(log_jacobian):
            # Blocks that only approximate the prior may be indefinite where it is not.
            return w, 0.0, lambda slope: (slope, np.zeros(blocks.shape))

        def unstretch(slope: Array) -> tuple[Array, Array]:
            if basis is None:
                return self.posteriors.pull_back(blocks, modes, np.ascontiguousarray(slope))
            in_w, in_blocks = self.posteriors.pull_back(
                blocks, modes, in_modes := basis.back_to_modes @ slope
            )
            return slope + basis.back_to_nodes @ (in_w - in_modes), in_blocks

        return (
            stretched if basis is None else w + basis.to_nodes @ (stretched - modes),
            log_jacobian,
            unstretch,
        )


def _diagonal_in(basis: Array | sp.csr_array, matrix: sp.csr_array) -> Array:
    return np.asarray((basis * (matrix @ basis)).sum(axis=0))


class _Uniform:
    """One scale for all the nodes: x = T w with T Tᵀ ∝ (P + G)⁻¹, for their mean blocks P and G."""

    def __init__(self, nodes: _NodeSet, reference: Precision, evidence: Evidence, diagonal: bool) -> None:
        (count, b), indices = nodes.nodes.shape, nodes.nodes
        self.weights = nodes.matrices[:, np.equal(*nodes.pairs)].sum(axis=1) / count
        self.kept = np.eye(b) if diagonal else np.ones((b, b))
        prior = self._mean_block(nodes.blocks(reference))
        own = evidence.precision[indices.repeat(b, axis=1).ravel(), np.tile(indices, b).ravel()].reshape(
            count, b, b
        )
        # This G leaves the mean posterior covariance of a node as it is.
        total = np.linalg.inv(np.linalg.inv(prior + own * self.kept).mean(axis=0))
        self.data, self.root = total - prior, lower_cholesky(total)
        #: For each component, the number of its values that no constraint fixes.
        self.free = np.full(b, float(count))
        if (null_space := reference.null_space) is not None:
            self.free -= _leverages(null_space)[indices].sum(axis=0)

    def _mean_block(self, blocks: Array) -> Array:
        return self.weights.dot(blocks).reshape(self.kept.shape) * self.kept

    def __call__(self, blocks: Array, w: Array) -> tuple[Array, float, Unstretch]:
        inverse = lapack.dtrtri(lower_cholesky(self._mean_block(blocks) + self.data), lower=1)[0]
        white = w.dot(self.root)

        def unstretch(slope: Array) -> tuple[Array, Array]:
            # dL⁻¹ = −Φ(L⁻¹ dP L⁻ᵀ) L⁻¹, where Φ keeps the lower triangle and halves the diagonal.
            in_white = slope.dot(inverse.T)
            middle = lower_part(white.T.dot(in_white) + np.diag(self.free))
            return in_white.dot(self.root.T), np.outer(
                -self.weights, inverse.T.dot(middle).dot(inverse) * self.kept
            )

        return white.dot(inverse), self.free.dot(np.log(self.root.diagonal() * inverse.diagonal())), unstretch


def _leverages(null_space: NullSpace) -> Array:
    """The diagonal of the projection onto the null space."""
    basis = null_space.basis
    gram = sp.csc_array(basis.T @ basis)
    inverse = (
        sp.diags_array(1 / gram.diagonal())
        if gram.nnz == len(null_space)
        else sp.csc_array(np.linalg.inv(gram.toarray()))
    )
    return basis.multiply(basis @ inverse).sum(axis=1)


def _keeps_constraints(null_space: NullSpace, nodes: Indices, diagonal: bool) -> bool:
    """Whether every triangular T maps the constrained space to itself: if a random one does, they all do."""
    rng, basis = np.random.default_rng(0), null_space.basis
    turned, matrix = basis @ rng.standard_normal(basis.shape[1]), rng.standard_normal((nodes.shape[1],) * 2)
    turned[nodes] = turned[nodes] @ (np.diag(matrix.diagonal()) if diagonal else np.triu(matrix))
    misfit = turned - basis @ np.atleast_1d(spsolve(sp.csc_array(basis.T @ basis), basis.T @ turned))
    return bool(np.linalg.norm(misfit) < 1e-8 * np.linalg.norm(turned))


def _stretch_of(nodes: _NodeSet, reference: Precision, evidence: Evidence) -> Stretch | None:
    count, null_space, pattern = len(nodes.nodes), reference.null_space, reference.pattern
    held = (
        0
        if null_space is None
        else np.count_nonzero(abs(null_space.basis.tocsr()[nodes.nodes.ravel()]).sum(axis=0))
    )
    owner = np.full(pattern.size, -1)
    owner[nodes.nodes] = np.arange(count)[:, None]
    local = not held and np.array_equal(owner[pattern.rows], owner[pattern.columns])
    if local or 1 + held < count <= _MOST_MODES:
        return _Modes(nodes, reference, evidence, local)
    for diagonal in False, True:
        if null_space is None or _keeps_constraints(null_space, nodes.nodes, diagonal):
            return _Uniform(nodes, reference, evidence, diagonal)
    return None


class StretchedTerm:
    """It offers what a `RootedTerm` does to a sampler, in the coordinates w."""

    def __init__(self, term: MarkovTerm, thetas: Sequence[Theta], evidence: Evidence) -> None:
        """The first θ is the reference; the others show how the prior varies."""
        self.term, precisions = term, [term.form(thetas[0]).precision]
        if not isinstance(precisions[0], KroneckerPrecision):
            precisions += [term.form(theta).precision for theta in thetas[1:]]
        self.sets: list[tuple[_NodeSet, Indices | slice, Stretch]] = []
        for indices in precisions[0].pattern.nodes or ():
            if stretch := _stretch_of(nodes := _NodeSet(indices, precisions), precisions[0], evidence):
                flat = indices.ravel()
                self.sets.append(
                    (nodes, flat if (np.diff(flat) != 1).any() else slice(flat[0], flat[-1] + 1), stretch)
                )

    def _stretch(self, precision: Precision, w: Array) -> tuple[Array, float, list[Unstretch]]:
        x, total, ways_back = w.copy(), 0.0, []
        for nodes, index, stretch in self.sets:
            own, log_jacobian, unstretch = stretch(
                nodes.blocks(precision), w[index].reshape(nodes.nodes.shape)
            )
            x[index], total = own.ravel(), total + log_jacobian
            ways_back.append(unstretch)
        return x, total, ways_back

    def log_prior(self, theta: Theta, v: Array) -> tuple[float, Array, Array, Callable[..., Array]]:
        """log p(w | θ), x, the flat values, and the way back, which also takes a gradient in x."""
        precision = (form := self.term.form(theta)).precision
        x, log_jacobian, ways_back = self._stretch(precision, v)
        scaled, products = (
            precision.block_products(x)
            if isinstance(precision, KroneckerPrecision)
            else precision.products(x)
        )

        def backward(partials: Partials, slope: Array, direct: Array | float = 0.0) -> Array:
            in_x, adjoint = direct + self.term.spread(form, slope) - scaled, products / -2
            for (nodes, index, _), unstretch in zip(self.sets, ways_back, strict=True):
                in_w, in_blocks = unstretch(in_x[index].reshape(nodes.nodes.shape))
                in_x[index] = in_w.ravel()
                nodes.add_adjoint(in_blocks, adjoint)
            pull_back_form(partials, form, FormAdjoint(adjoint, 0.5, lambda i, j: slope[i] * x[j]))
            return in_x

        value = log_jacobian + (prior_logdet(precision) - x.dot(scaled)) / 2
        return value, x, self.term.read(form, x), backward
