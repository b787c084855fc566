"""The table of log|D − ρW|, against exact rational arithmetic and closed forms."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given

import cofield as cf
from areal_reference import awkward_graph, normalised_spectrum
from cofield.fields.areal._areas import Areas
from cofield.testing import graphs


def table(graph, leroux=False):
    areas = Areas.of(graph, "independent")
    return areas.leroux_logdet if leroux else areas.logdet


def rational_logdet(graph, rho, leroux=False):
    rho, W = Fraction(rho), np.vectorize(Fraction, otypes=[object])(graph.W.toarray())
    D = np.diag([total or Fraction(1) for total in W.sum(axis=1)])
    M = rho * (D - W) + (1 - rho) * (np.eye(graph.n, dtype=int) if leroux else D)
    logs = []
    while len(M):
        logs.append(math.log(M[0, 0]))
        M = M[1:, 1:] - np.outer(M[1:, 0], M[0, 1:]) / M[0, 0]
    return math.fsum(logs)


@pytest.mark.parametrize("leroux", [False, True])
@pytest.mark.parametrize("rho", [0, 1e-9, 0.3, 0.7615, 0.9, 0.9999, 1 - 1e-8, 1 - 1e-12, 1 - 2**-53])
def test_accurate_to_rounding_up_to_one(rho, leroux):
    graph = awkward_graph()
    assert table(graph, leroux)(rho)[0] == pytest.approx(rational_logdet(graph, rho, leroux), abs=1e-13)


@pytest.mark.parametrize("rho", [-0.3, -0.75, -0.9, -1 + 1e-6, -1 + 1e-12, -1 + 2**-53])
def test_accurate_to_rounding_down_to_minus_one_with_a_bipartite_component(rho):
    graph = awkward_graph()
    assert table(graph)(rho)[0] == pytest.approx(rational_logdet(graph, rho), abs=1e-13)


@pytest.mark.parametrize("gap", [0.3, 1e-3, 1e-7, 1e-10, 1e-12])
@pytest.mark.parametrize("shape", [(2, 2), (3, 3)])
def test_near_any_other_lower_bound_the_error_is_that_of_rounding_rho(shape, gap):
    graph = cf.Graph.lattice(*shape, rule="queen")
    rho = (1 - gap) / normalised_spectrum(graph)[0]
    assert table(graph)(rho)[0] == pytest.approx(rational_logdet(graph, rho), abs=1e-13 / gap)


@given(graphs())
def test_the_lower_bound_and_the_derivative_match_the_eigenvalues(graph):
    values, logdet = normalised_spectrum(graph), table(graph)
    assert logdet.lower == pytest.approx(1 / values[0], rel=1e-11)
    for rho in (0.99 * logdet.lower, -0.5, 0, 0.6, 0.999):
        assert logdet(rho)[1] == pytest.approx(-(values / (1 - rho * values)).sum(), rel=1e-9, abs=1e-11)


@pytest.mark.parametrize("rho", [0.5, 0.999, 1 - 1e-6, 1 - 1e-12])
def test_a_large_ring_matches_its_known_spectrum(rho):
    n = 4001
    ring = cf.Graph.from_edges(np.column_stack([np.arange(n), (np.arange(n) + 1) % n]))
    rises = 4 * np.sin(np.pi * np.arange(n) / n) ** 2
    values = 2 * (1 - rho) + rho * rises
    value, slope = table(ring)(rho)
    assert value == pytest.approx(math.fsum(np.log(values)), abs=1e-8)
    assert slope == pytest.approx(((rises - 2) / values).sum(), rel=1e-7)


def test_a_value_does_not_depend_on_earlier_calls_or_on_threads(rng):
    rhos = rng.uniform(-0.99, 1, 200).tolist()
    forward = list(map(table(awkward_graph()), rhos))
    assert list(map(table(awkward_graph()), rhos[::-1])) == forward[::-1]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(table(awkward_graph()), rhos)) == forward


@pytest.mark.parametrize("rho", [1.0001, -1.0, -3.0, math.nan])
def test_a_proposal_outside_the_range_is_rejected(rho):
    with pytest.raises(np.linalg.LinAlgError):
        table(awkward_graph())(rho)


def test_copies_share_the_table_and_pickles_leave_it_behind():
    graph = cf.Graph.lattice(5, 5, rule="queen")
    field = cf.CAR(graph, 0.5, 1)
    size = len(pickle.dumps(field))
    field.at(rho=0.9).logpdf(np.zeros(25))
    assert list(table(graph).near.pieces) == [1] and "lower" not in vars(table(graph))
    assert len(pickle.dumps(field)) < size + 1000


def test_a_map_of_islands_has_independent_areas():
    graph, x = cf.Graph(np.zeros((3, 3))), np.array([0.1, -0.4, 2.0])
    for field in (
        cf.CAR(graph, 0.5, 2),
        cf.CAR(graph, 1, 2),
        cf.Leroux(graph, 0.5, 2),
        cf.BYM2(graph, 0.5, 2),
    ):
        assert field.logpdf(x) == pytest.approx(cf.Unstructured(graph, 2).logpdf(x))
