"""The strategies keep their promises, and reach the awkward cases."""

import runpy
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import Phase, find, given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import cofield as cf
from cofield import testing

GRAPH = cf.Graph.lattice(3, 3, rule="queen")


@given(testing.graphs(4, 7, connected=True, weighted=False))
def test_graphs_follow_their_options(graph):
    assert 4 <= graph.n <= 7 and graph.n_components == 1 and (graph.W.data == 1).all()


@pytest.mark.parametrize(
    ("strategy", "condition"),
    [
        (testing.graphs(), lambda graph: len(graph.islands) > 0),
        (testing.graphs(), lambda graph: graph.n_components - len(graph.islands) > 1),
        (testing.graphs(), lambda graph: graph.n_edges > graph.n and np.ptp(graph.W.data) > 0),
        (testing.valid_parameters(cf.CAR(GRAPH)), lambda values: values["rho"] < -1),
        (testing.invalid_parameters(cf.CAR(GRAPH)), lambda values: -np.inf < values["rho"] < -2),
    ],
)
def test_awkward_cases_come_up(strategy, condition):
    assert condition(find(strategy, condition, settings=settings(max_examples=500, phases=[Phase.generate])))


@given(st.integers(1, 2), st.data())
def test_meshes_fill_the_unit_cube_and_hold_the_sites(dimension, data):
    mesh, sites = (
        data.draw(testing.meshes(dimension=dimension)),
        data.draw(testing.sites(dimension=dimension)),
    )
    assert mesh.weights.sum() == pytest.approx(1)
    assert sites.shape[1] == dimension and sites.min() > 0 and sites.max() < 1
    assert pdist(sites).min() >= 1 / 40 - 1e-12


@given(st.booleans(), st.data())
def test_matrices_are_definite_and_well_conditioned(sparse, data):
    matrix = data.draw(testing.positive_definite_matrices(2, 8, sparse=sparse, condition=50))
    assert sp.issparse(matrix) == sparse and cf.is_positive_definite(matrix)
    assert np.linalg.cond(matrix.toarray() if sparse else matrix) <= 50


@pytest.mark.parametrize(
    "field",
    [
        cf.MCAR(GRAPH, rho=1) + cf.Unstructured(GRAPH),
        cf.LMC([cf.Matern(), cf.Spherical()]) + cf.Nugget(),
        cf.Separable(cf.Exponential()) * cf.AR1(),
    ],
)
@settings(max_examples=10)
@given(data=st.data())
def test_parameters_of_composites(field, data):
    values = data.draw(testing.valid_parameters(field, p=2))
    assert field.at(values).p == 2 and field.at(values).parameters.keys() == values.keys()
    assert all(values[name] == value for name, value in field.parameters.items())
    with pytest.raises(ValueError):
        field.at(data.draw(testing.invalid_parameters(field, p=2)))


def test_without_hypothesis_the_import_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "hypothesis", None)
    with pytest.raises(ImportError, match=r"pip install 'cofield\[testing\]'"):
        runpy.run_path(testing.__file__)
