"""Fields with a dense covariance L Lᵀ, solved in the space of their values: I + Lᵀ ZᵀCZ L.

L is never inverted, so a smooth or reduced-rank field is no trouble. The size is that of the field, however
many observations there are. Any Markov terms are factored sparsely first, and leave their Schur complement.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
import scipy.sparse as sp

from cofield._memory import require_memory
from cofield._partials import Partials
from cofield._typing import Array, Indices, Mask
from cofield.inference.problem._expansion import Expansion
from cofield.inference.problem._parameters import Theta
from cofield.inference.problem._problem import Problem
from cofield.inference.solvers._dense_terms import DenseTerm, latent_terms
from cofield.inference.solvers._latent import Average, LatentSolver, Whitened
from cofield.inference.solvers._processes import ProcessTerm, process_size
from cofield.inference.solvers._sparse import SparsePosterior
from cofield.inference.solvers._terms import JointForm, LatentTerm, MarkovTerm, RootedTerm
from cofield.linalg._adjoints import Moments, lower_part, sampled_product
from cofield.linalg._conditioning import PosteriorRoot
from cofield.linalg._constrained_factor import ConstrainedFactor, prior_logdet
from cofield.linalg._precision import Pattern, ProjectionAdjoint


class DenseSolver(LatentSolver):
    route = "dense"

    def __init__(self, problem: Problem, terms: Sequence[LatentTerm] | None = None) -> None:
        super().__init__(problem, latent_terms(problem, layered=True) if terms is None else terms)
        self.dense = [term for term in self.terms if isinstance(term, RootedTerm)]
        self.markov = [term for term in self.terms if isinstance(term, MarkovTerm)]
        size = sum(term.size for term in self.dense)
        needed = 64 * size**2 + 32 * size * (self.size - size)
        require_memory(
            needed, f"a dense field of {size:,} values", "use cf.SPDE, which is sparse, or cf.Vecchia"
        )
        #: Whether each entry of x is a node of a Markov term.
        self.is_sparse = np.zeros(self.size + problem.coefficients.size, dtype=bool)
        for term in self.markov:
            self.is_sparse[self.spans[term.k]] = True
        self.factor = SparsePosterior()
        self.method = (
            f"dense factors of the field's {size:,} values"
            + ", and a sparse one of the rest" * bool(self.markov)
        )

    def given(self, theta: Theta, expansion: Expansion | None = None) -> Whitened:
        likelihood = self.likelihood([term.projection(theta) for term in self.terms])
        quadratic = likelihood.at(theta, expansion)
        split = self._partition(quadratic.pattern)
        gram = split.dense(quadratic.values)
        roots = self.memo.get(
            "roots", lambda: [each for term in self.dense for each in term.roots(theta)], [theta]
        )
        if not self.markov:
            root = PosteriorRoot(roots, gram)
            return Whitened(root, -root.factor.logdet(), quadratic, likelihood)
        prior = JointForm(self.markov, theta, self.memo).precision
        sparse = self.factor(prior, split.pattern, quadratic.values[split.within_sparse])
        coupling = sparse.whiten(split.coupling(quadratic.values))
        root = PosteriorRoot(roots, gram - coupling.T @ coupling)
        log_ratio = prior_logdet(prior) - sparse.logdet - root.factor.logdet()
        return Whitened(_MixedRoot(sparse, coupling, root, self.is_sparse), log_ratio, quadratic, likelihood)

    def _partition(self, pattern: Pattern) -> "_Partition":
        return self.memo.get("split", lambda: _Partition(pattern, self.is_sparse), [pattern])

    def _pull_back(
        self, partials: Partials, theta: Theta, expansion: Expansion | None, given: Whitened, average: Average
    ) -> None:
        if average.draw and isinstance(given.root, PosteriorRoot):
            return self._pull_back_turning(partials, theta, expansion, given, given.root, average)
        quadratic, pattern, signs, root = given.quadratic, given.quadratic.pattern, average.signs, given.root
        split, is_dense = self._partition(pattern), ~self.is_sparse
        mean = (columns := root.color(average.white))[:, 0]
        moments = self.covariances(given) + sampled_product(columns * signs, columns, pattern)
        known = mean, moments, average.x
        given.likelihood.pull_back(partials, theta, expansion, *known)
        projections = self._by_term(
            given.likelihood.projection_adjoint(theta, quadratic, *known, average.tilt)
        )
        # What acts on each column besides the data's precision.
        forces = np.zeros(columns.shape)
        forces[:, 0] = quadratic.shift
        if average.tilt is not None:
            forces[:, :2] += given.likelihood.spread(average.tilt)[:, None]
        gram = split.dense(quadratic.values)
        if isinstance(root, _MixedRoot):
            axes = self._axes(given)
            form, own = JointForm(self.markov, theta, self.memo), np.hstack([columns, axes])[self.is_sparse]
            second = self._inverse(given, root).plus(own, np.append(signs, np.ones(axes.shape[1])))
            form.pull_back(
                partials, second.on(form.precision.pattern), [projections[term.k] for term in self.markov]
            )
            gram -= root.coupling.T @ root.coupling
            forces[is_dense] -= root.coupling.T @ root.sparse.whiten(forces[self.is_sparse])
        # With y = Z x + errors, the adjoint of a covariance is Zᵀ(α αᵀ − B⁻¹)Z / 2 (Woodbury).
        through = gram @ columns[is_dense] - forces[is_dense]
        if (whole := self._whole(given)) is not None:
            operator = split.sparse(quadratic.values)
            explained = operator @ np.ascontiguousarray((operator @ whole).T)
            excesses = [explained[span, span] - gram[span, span] for span in self._blocks]
        else:
            wide = gram @ self._axes(given)[is_dense]
            excesses = [wide[span] @ wide[span].T - gram[span, span] for span in self._blocks]
        if average.draw and isinstance(root, _MixedRoot):
            through = root.dense.prior_solve_color(average.white[self.is_sparse.sum() :])
        for excess, span in zip(excesses, self._blocks, strict=True):
            excess += (through[span] * signs) @ through[span].T
            excess /= 2
        return self._pull_back_dense(partials, theta, excesses, projections)

    def _whole(self, given: Whitened) -> Array | None:
        """x's covariance, where that is quicker: for one large field that each row reads little of."""
        root, split = given.root, self._partition(given.quadratic.pattern)
        quicker = isinstance(root, PosteriorRoot) and root.is_large and not split.is_full
        return given.memo.get("whole", root.covariance) if quicker else None  # type: ignore[attr-defined]

    def _axes(self, given: Whitened) -> Array:
        """x's covariance is this matrix's square, plus the sparse factor's inverse."""
        shape = len(self.is_sparse), (~self.is_sparse).sum(), -self.is_sparse.sum()
        return given.memo.get("axes", lambda: given.root.color(np.eye(*shape)))

    @staticmethod
    def _inverse(given: Whitened, root: "_MixedRoot") -> Moments:
        return given.memo.get("inverse", lambda: Moments(root.sparse))

    def covariances(self, given: Whitened) -> Array:
        def compute() -> Array:
            split = self._partition(pattern := given.quadratic.pattern)
            if (whole := self._whole(given)) is not None:
                return whole[pattern.rows, pattern.columns]
            axes = self._axes(given)
            entries = sampled_product(axes, axes, pattern)
            if isinstance(given.root, _MixedRoot):
                entries[split.within_sparse] += self._inverse(given, given.root).on(split.pattern)
            return entries

        return given.memo.get("covariances", compute)

    @cached_property
    def _blocks(self) -> list[slice]:
        ends = accumulate((size for term in self.dense for size in term.block_sizes), initial=0)
        return [slice(*pair) for pair in pairwise(ends)]

    def _pull_back_dense(
        self,
        partials: Partials,
        theta: Theta,
        blocks: Sequence[Array],
        projections: Sequence[ProjectionAdjoint],
    ) -> None:
        end = 0
        for term in self.dense:
            term.pull_back_roots(partials, theta, blocks[end : (end := end + len(term.block_sizes))])
            term.pull_back_projection(partials, theta, projections[term.k])

    def _pull_back_turning(
        self,
        partials: Partials,
        theta: Theta,
        expansion: Expansion | None,
        given: Whitened,
        root: PosteriorRoot,
        average: Average,
    ) -> None:
        """With dense terms alone S is triangular, and the way that it turns is cheap to allow for."""
        assert average.draw is not None
        centred, z, slope, pattern = (
            average.white[:, 0],
            average.draw.z,
            average.draw.in_z,
            given.quadratic.pattern,
        )
        second = lower_part(2 * np.column_stack([z - slope, centred]).dot([slope, centred]))
        second.flat[:: len(second) + 1] += 1
        moments, blocks = root.moments(second)
        known = root.color(centred), moments[pattern.rows, pattern.columns], average.x
        given.likelihood.pull_back(partials, theta, expansion, *known)
        projections = self._by_term(given.likelihood.projection_adjoint(theta, given.quadratic, *known))
        self._pull_back_dense(partials, theta, blocks, projections)

    @property
    def cost(self) -> float:
        size, nodes = self.size - self.is_sparse.sum(), self.is_sparse.sum()
        dense = (3 * size + nodes) * size**2 / 30_000 + size**2 / 50 + size * self.factor.solve_cost
        return float(dense + self.factor.cost + self.rebuilding_cost)

    @property
    def solve_cost(self) -> float:
        size = self.size - self.is_sparse.sum()
        return float(self.factor.solve_cost + size * self.size / 2500)


class ProcessSolver(DenseSolver):
    """The same, with each dense term that is smaller so held as its underlying processes."""

    route = "processes"

    def __init__(self, problem: Problem) -> None:
        terms: list[LatentTerm] = list(latent_terms(problem, layered=True))
        super().__init__(
            problem, [ProcessTerm(problem, term.k) if saves_by_processes(term) else term for term in terms]
        )


def saves_by_processes(term: LatentTerm) -> bool:
    """At equal sizes the processes are quicker only with many components, as their roots are smaller."""
    size = (
        process_size(term.parameters.general.fields[term.k], term.where)
        if isinstance(term, DenseTerm)
        else np.inf
    )
    return size < term.size or (size == term.size and term.p > 3)


class _Partition:
    """Sorts the entries of G's lower triangle into a sparse block, a dense block and their coupling."""

    def __init__(self, pattern: Pattern, is_sparse: Mask) -> None:
        rank = np.where(is_sparse, np.cumsum(is_sparse), np.cumsum(~is_sparse)) - 1
        self.sizes = int(is_sparse.sum()), int((~is_sparse).sum())
        first, second = is_sparse[pattern.rows], is_sparse[pattern.columns]
        ends = np.array([rank[pattern.rows], rank[pattern.columns]])
        self.within_sparse, self.within_dense, self.between = map(
            np.flatnonzero, (first & second, ~first & ~second, first != second)
        )
        #: Whether the dense block is small, or has too many entries to gain by a sparse product.
        self.is_full = 40 * len(self.within_dense) + 40_000 > self.sizes[1] ** 2
        self.pattern = Pattern(self.sizes[0], *ends[:, self.within_sparse])
        self._dense, self._between = (
            tuple(ends[:, self.within_dense]),
            tuple(np.where(first, ends, ends[::-1])[:, self.between]),
        )

    @cached_property
    def _flat(self) -> list[Indices]:
        return [np.ravel_multi_index(each, (self.sizes[1],) * 2) for each in (self._dense, self._dense[::-1])]

    def dense(self, values: Array) -> Array:
        flat, (below, above) = np.zeros(self.sizes[1] ** 2), self._flat
        flat[below] = flat[above] = values[self.within_dense]
        return flat.reshape(self.sizes[1], -1)

    def sparse(self, values: Array) -> sp.csr_array:
        """The dense block again, as a sparse matrix."""
        lower = sp.csr_array((values[self.within_dense], self._dense), (self.sizes[1],) * 2)
        return lower + sp.tril(lower, -1).T

    def coupling(self, values: Array) -> Array:
        matrix = np.zeros(self.sizes)
        matrix[self._between] = values[self.between]
        return matrix


class _MixedRoot:
    """The dense entries have their own root; the sparse ones follow from those: x = S (z − W x_dense)."""

    def __init__(
        self, sparse: ConstrainedFactor, coupling: Array, dense: PosteriorRoot, is_sparse: Mask
    ) -> None:
        self.sparse, self.coupling, self.dense, self.is_sparse = sparse, coupling, dense, is_sparse

    def idle(self, z: Array) -> Array | None:
        part = self.sparse.idle(z[: len(self.coupling)])
        return None if part is None else np.append(part, np.zeros(len(z) - len(part)))

    def in_white_terms(self) -> "_MixedRoot":
        coupling = self.dense.prior_t_dot(self.coupling.T).T
        return _MixedRoot(self.sparse, coupling, self.dense.in_white_terms(), self.is_sparse)

    def color(self, z: Array) -> Array:
        x, count = np.empty(z.shape), len(self.coupling)
        x[~self.is_sparse] = dense = self.dense.color(z[count:])
        x[self.is_sparse] = self.sparse.color(z[:count] - self.coupling @ dense)
        return x

    def whiten(self, b: Array) -> Array:
        white = self.sparse.whiten(b[self.is_sparse])
        return np.concatenate([white, self.dense.whiten(b[~self.is_sparse] - self.coupling.T @ white)])
