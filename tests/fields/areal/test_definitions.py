"""Each field equals its dense definition, is definite inside its region, and is refused outside it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import areal_reference as reference
import cofield as cf
from cofield.testing import check_field, graphs, invalid_parameters, valid_parameters

ISLANDS = ["independent", "zero"]
GRAPH = reference.awkward_graph()


def bym2(field):
    return np.linalg.inv(reference.bym2_covariance(field))


def unstructured(field):
    return np.kron(np.eye(field.graph.n), np.linalg.inv(reference.scale(field)))


# Each field from a graph, p and the rule for islands, with its dense precision.
PROPER = {
    "CAR": (lambda g, p, **rule: cf.CAR(g, **rule), reference.car),
    "MCAR": (lambda g, p, **rule: cf.MCAR(g, **rule), reference.car),
    "spectral": (lambda g, p, **rule: cf.MCAR(g, [None] * p, **rule), reference.nonseparable),
    "cholesky": (
        lambda g, p, **rule: cf.MCAR(g, [None] * p, root="cholesky", **rule),
        reference.nonseparable,
    ),
    "GMCAR": (lambda g, p, **rule: cf.GMCAR(g, **rule), reference.gmcar),
    "case 1": (
        lambda g, p, **rule: cf.CoregionalizedMCAR(g, structure="scalar", **rule),
        reference.coregionalized,
    ),
    "case 2": (
        lambda g, p, **rule: cf.CoregionalizedMCAR(g, structure="diagonal", **rule),
        reference.coregionalized,
    ),
    "case 3": (
        lambda g, p, **rule: cf.CoregionalizedMCAR(g, B=cf.priors.Flat(), structure="full", **rule),
        reference.coregionalized,
    ),
    "Leroux": (lambda g, p, **rule: cf.Leroux(g, **rule), reference.leroux),
    "BYM2": (lambda g, p, **rule: cf.BYM2(g, **rule), bym2),
    "BYM2 with a list": (lambda g, p, **rule: cf.BYM2(g, [None] * p, **rule), bym2),
    "Unstructured": (lambda g, p, **rule: cf.Unstructured(g), unstructured),
}
INTRINSIC = {
    "CAR": (lambda **rule: cf.CAR(GRAPH, 1, **rule), reference.car),
    "MCAR": (lambda **rule: cf.MCAR(GRAPH, 1, **rule), reference.car),
    "Leroux": (lambda **rule: cf.Leroux(GRAPH, 1, **rule), reference.leroux),
    "spectral": (lambda **rule: cf.MCAR(GRAPH, [1, None, None], **rule), reference.nonseparable),
    "cholesky": (
        lambda **rule: cf.MCAR(GRAPH, [1, None, 1], root="cholesky", **rule),
        reference.nonseparable,
    ),
    "GMCAR": (lambda **rule: cf.GMCAR(GRAPH, [1, None, 1], **rule), reference.gmcar),
    "case 2": (lambda **rule: cf.CoregionalizedMCAR(GRAPH, B=[1, None, 1], **rule), reference.coregionalized),
}


def dense(matrix):
    return matrix.toarray()


@pytest.mark.parametrize("name", PROPER)
@settings(max_examples=10)
@given(graph=graphs(max_areas=9), p=st.integers(1, 3), islands=st.sampled_from(ISLANDS), data=st.data())
def test_valid_parameters_give_the_dense_definition(name, graph, p, islands, data):
    build, definition = PROPER[name]
    template = build(graph, p, islands=islands)
    field = template.at(data.draw(valid_parameters(template, p=template.p or p)))
    Q, x = definition(field), np.random.default_rng(0).normal(size=(graph.n, field.p))
    np.testing.assert_allclose(dense(field.precision()), Q, atol=1e-9 * np.abs(Q).max())
    free = np.flatnonzero(Q.diagonal())
    assert len(free) >= (graph.n - (islands == "zero") * len(graph.islands)) * field.p
    assert cf.is_positive_definite(field.precision()[free][:, free])
    expected = np.linalg.slogdet(Q[np.ix_(free, free)] / (2 * np.pi))[1] - x.ravel() @ Q @ x.ravel()
    assert field.logpdf(x) == pytest.approx(expected / 2, rel=1e-8)


@pytest.mark.parametrize("name", PROPER)
@settings(max_examples=6)
@given(graph=graphs(max_areas=6), data=st.data())
def test_invalid_parameters_are_refused(name, graph, data):
    template = PROPER[name][0](graph, 2)
    values = data.draw(invalid_parameters(template, p=template.p or 2))
    with pytest.raises(ValueError, match="|".join(values)):
        template.at(values)


@pytest.mark.parametrize("name", PROPER)
@settings(max_examples=3)
@given(graph=graphs(4, 8), p=st.integers(1, 3), islands=st.sampled_from(ISLANDS), seed=st.integers(0, 99))
def test_gradients_and_draws_on_random_graphs(name, graph, p, islands, seed):
    field = PROPER[name][0](graph, p, islands=islands)
    check_field(field, p=field.p or p, examples=1, rng=seed)


@pytest.mark.parametrize("islands", ISLANDS)
@pytest.mark.parametrize("name", PROPER | {f"intrinsic {key}": None for key in INTRINSIC})
def test_conformance_on_a_disconnected_weighted_map(name, islands):
    build, definition = PROPER.get(name) or INTRINSIC[name.removeprefix("intrinsic ")]
    field = build(GRAPH, 3, islands=islands) if name in PROPER else build(islands=islands)
    check_field(field, p=field.p or 3, precision=definition, examples=1)


@pytest.mark.parametrize("p", [4, 5])
def test_many_variables(p):
    check_field(cf.MCAR(GRAPH), p=p, precision=reference.car, examples=1)


@given(graphs(), st.sampled_from(ISLANDS), st.integers(1, 3))
def test_intrinsic_fields_have_the_generalised_determinant_and_one_constraint_a_component(graph, islands, p):
    field = cf.MCAR(graph, rho=1, Sigma=reference.SIGMA[:p, :p], islands=islands)
    x = np.random.default_rng(0).normal(size=(graph.n, p))
    assert field.logpdf(x) == pytest.approx(reference.logpdf(reference.car(field), x), rel=1e-10)
    assert not cf.is_positive_definite(field.precision())
    levels = (graph.components * (graph.degrees > 0))[:, None] * 1e6
    assert field.logpdf(x + levels) == pytest.approx(field.logpdf(x), rel=1e-8)
    draw = field.sample(rng=1)
    for component in range(graph.n_components):
        inside = draw[graph.components == component]
        assert np.allclose(inside.sum(axis=0), 0, atol=1e-10) == (len(inside) > 1 or islands == "zero")


def test_an_intrinsic_gmcar_is_the_product_of_its_conditionals(rng):
    field = cf.GMCAR(GRAPH, rho=[1, 0.5], tau=[2, 3], eta=[0.8, 0.1])
    first, second = field.sample(rng=rng).T
    innovation = second - 0.8 * first - 0.1 * (GRAPH.W @ first)
    expected = cf.CAR(GRAPH, 1, 2).logpdf(first) + cf.CAR(GRAPH, 0.5, 3).logpdf(innovation)
    assert field.logpdf(np.column_stack([first, second])) == pytest.approx(expected, rel=1e-12)
    assert first[:6].sum() == pytest.approx(0, abs=1e-12)


@given(graphs(), st.floats(0.02, 0.98), st.floats(0.01, 1))
def test_the_valid_range_of_rho_is_where_the_precision_is_definite(graph, share, beyond):
    (D, W), lower = reference.dense(graph), 1 / reference.normalised_spectrum(graph)[0]
    assert cf.is_positive_definite(cf.CAR(graph, lower + share * (1 - lower), 1).precision())
    for rho in (lower - beyond, 1 + beyond):
        assert not cf.is_positive_definite(D - rho * W)
        with pytest.raises(ValueError, match=rf"valid range \({lower:.6g}, 1\]"):
            cf.CAR(graph, rho, 1)


@pytest.mark.parametrize("islands", ISLANDS)
@pytest.mark.parametrize(
    "parts",
    [
        lambda **rule: [cf.MCAR(GRAPH, 1, **rule), cf.Unstructured(GRAPH)],
        lambda **rule: [cf.GMCAR(GRAPH, **rule), cf.Leroux(GRAPH), cf.MCAR(GRAPH, 1, **rule)],
        lambda **rule: [cf.BYM2(GRAPH, **rule), cf.CoregionalizedMCAR(GRAPH, **rule)],
    ],
)
def test_sums_add_covariances(parts, islands):
    first, *rest = parts(islands=islands)
    check_field(
        sum(rest, first),
        p=2,
        covariance=lambda field: sum(part.covariance() for part in field.parts),
        examples=1,
    )


@pytest.mark.parametrize(
    ("field", "plain"),
    [
        (cf.MCAR(GRAPH, 0.9, reference.SIGMA), {"rho": 0, "Sigma": np.eye(3)}),
        (cf.MCAR(GRAPH, 0.9, reference.SIGMA, islands="zero"), {"rho": 1}),
        (cf.MCAR(GRAPH, [0.9, 0.5, 0.1], reference.SIGMA), {"rho": [0, 0, 1], "Sigma": np.eye(3)}),
        (cf.GMCAR(GRAPH, [0.9, 0.5], [2, 3], [0.8, 0.1]), {"rho": [0, 0], "eta": [0, 0]}),
        (cf.CoregionalizedMCAR(GRAPH, reference.SIGMA, reference.SIGMA / 3), {"B": 0, "Sigma": np.eye(3)}),
        (cf.Leroux(GRAPH, 0.5, 2), {"rho": 0}),
    ],
)
def test_zeros_stay_in_the_pattern(field, plain):
    first, second = field.precision(), field.at(plain).precision()
    assert np.array_equal(first.indptr, second.indptr) and np.array_equal(first.indices, second.indices)
