"""Chooses the smallest equivalent linear algebra for a problem."""

from collections.abc import Sequence

import numpy as np

import cofield._core as _core
from cofield.fields.core._evaluation import all_markov, graph_of
from cofield.inference.problem._problem import Problem
from cofield.inference.solvers._dense import DenseSolver, ProcessSolver, saves_by_processes
from cofield.inference.solvers._dense_terms import DenseTerm, latent_terms
from cofield.inference.solvers._marginal import MarginalSolver, NoiselessSolver
from cofield.inference.solvers._neighbours import NeighbourSolver, suits_neighbours
from cofield.inference.solvers._processes import process_size
from cofield.inference.solvers._solver import Solver
from cofield.inference.solvers._sparse import SparseSolver
from cofield.inference.solvers._structure import cost, find_structure
from cofield.inference.solvers._terms import LatentTerm, MarkovTerm
from cofield.linalg._elimination import NoDensityError

#: In place of a route: the choice that checkpoints of format 1 were made under.
WITHOUT_PROCESSES = "values"
# The most locations at which a lone field that could be either, such as an AR1, is dense.
_SHORT_SERIES = 200


def choose_solver(problem: Problem) -> Solver:
    _core.keep_working_pages()
    if problem.route == MarginalSolver.route:
        return _marginal(problem)
    if problem.route not in (None, WITHOUT_PROCESSES):
        kinds = SparseSolver, NoiselessSolver, DenseSolver, ProcessSolver, NeighbourSolver
        if (kind := next((kind for kind in kinds if kind.route == problem.route), None)) is None:
            raise ValueError(f"unknown route {problem.route!r}")
        return kind(problem)
    if suits_neighbours(problem):
        return NeighbourSolver(problem)
    theta, gaussian = problem.parameters.general, np.unique(problem.outcome[problem.gaussian_rows])
    noise = theta.noise[np.ix_(gaussian, gaussian)]
    sd = np.sqrt(noise.diagonal())
    noisy = not len(gaussian) or (sd.all() and np.linalg.eigvalsh(noise / sd / sd[:, None])[0] > 1e-10)
    if len(problem.non_gaussian_rows) and not noisy:
        raise ValueError(
            "an outcome without noise (noise=0, or the threshold family) can stand only beside Gaussian ones"
        )
    if not (noisy or theta.fields):
        raise ValueError("an outcome without noise (noise=0, or the threshold family) needs a field")
    alone = len(theta.fields) == 1
    long = alone and problem.route is None and len(problem.terms[0].rows.where) > _SHORT_SERIES
    markov = all_markov(theta.fields) if alone and not long else all_markov(theta.fields) is not False
    areal = alone and graph_of(theta.fields[0]) is not None
    if markov and noisy:
        return SparseSolver(problem)
    if markov and not noise.any():
        try:
            (solver := NoiselessSolver(problem)).given(theta)
            return solver
        except NoDensityError:
            if areal:
                raise
    if areal:
        raise ValueError("with an areal field, either every Gaussian outcome has noise or none does")
    layered = latent_terms(problem, layered=True)
    by_processes = problem.route is None and any(map(saves_by_processes, layered))
    if len(problem.non_gaussian_rows):
        return ProcessSolver(problem) if by_processes else DenseSolver(problem)
    terms = latent_terms(problem, layered=False)
    structure = find_structure(problem, terms)
    marginal = cost(structure) + _nodes(terms) * len(problem.y) ** 2
    sizes = [term.size for term in layered if isinstance(term, DenseTerm)]
    fewer = [
        process_size(theta.fields[term.k], term.where) if saves_by_processes(term) else term.size
        for term in layered
        if isinstance(term, DenseTerm)
    ]
    # A projection that depends on θ is applied afresh at each step.
    if (
        noisy
        and by_processes
        and _dense_cost(sum(fewer), terms) + 1e8 < min(marginal, _dense_cost(sum(sizes), terms))
    ):
        return ProcessSolver(problem)
    if noisy and _dense_cost(sum(sizes), terms) < marginal:
        return DenseSolver(problem)
    return MarginalSolver(problem, terms, structure)


def _marginal(problem: Problem) -> MarginalSolver:
    terms = latent_terms(problem, layered=False)
    return MarginalSolver(problem, terms, find_structure(problem, terms))


def _nodes(terms: Sequence[LatentTerm]) -> float:
    return float(sum(term.size for term in terms if isinstance(term, MarkovTerm)))


def _dense_cost(size: float, terms: Sequence[LatentTerm]) -> float:
    """Rough flops, as `cost` counts them."""
    return 3.0 * size**3 + (200.0 + _nodes(terms)) * size**2 + 1e6
