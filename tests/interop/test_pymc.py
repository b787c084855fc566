"""The PyMC distribution and the PyTensor operations."""

import numpy as np
import pytest
import scipy.sparse as sp

import cofield as cf
from interop_cases import FIELDS, GRAPH, PATTERN, S, assert_covariance, assert_gradients, case, dense

pm = pytest.importorskip("pymc")
pytensor, pt = pytest.importorskip("pytensor"), pytest.importorskip("pytensor.tensor")
ours = pytest.importorskip("cofield.interop.pymc")
pytestmark = pytest.mark.filterwarnings("error:Numba will use object mode")


@pytest.fixture(autouse=True)
def without_a_compiler():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def compiled(function, point, mode=None):
    """The value, and then the gradients."""
    inputs = [pt.tensor(shape=each.shape) for each in point]
    value = function(*inputs)
    return pytensor.function(inputs, [value, *pytensor.grad(value, inputs)], mode=mode)


@pytest.mark.parametrize("name", FIELDS)
def test_logp_and_gradients(name, rng):
    field, names, point, steps, expected = case(name, rng)
    both = compiled(
        lambda x, *rest: pm.logp(ours.Field.dist(field, dict(zip(names, rest, strict=True))), x), point
    )
    value, *gradients = both(*point)
    assert value == pytest.approx(expected(*point))
    assert_gradients(expected, point, steps, gradients)
    value, *gradients = both(point[0], -9 * point[1], *point[2:])
    assert value == -np.inf and not any(gradient.any() for gradient in gradients)


def test_draws_and_batches():
    field = cf.MCAR(GRAPH, rho=0.7, Sigma=S)
    variable = ours.Field.dist(cf.MCAR(GRAPH), rho=pt.constant(0.7, dtype=float), Sigma=S, size=1000)
    draws = pm.draw(variable, 2, random_seed=1)
    assert draws.shape == (2, 1000, 7, 2)
    assert_covariance(np.concatenate(draws), field.covariance())
    np.testing.assert_array_equal(draws, pm.draw(variable, 2, random_seed=1))
    np.testing.assert_allclose(ours.logpdf(field, draws[:, :2]).eval()[1, 0], field.logpdf(draws[1, 0]))


def test_an_intrinsic_field_in_a_model(rng):
    import cloudpickle

    field = cf.MCAR(GRAPH, rho=1, islands="zero")
    with pm.Model(coords={"area": range(7), "outcome": "ab"}) as model:
        root, _, _ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
        ours.Field("phi", field, Sigma=root @ root.T, dims=("area", "outcome"))
        ours.Field("seen", cf.CAR(GRAPH, 0.5, 1.0), observed=np.ones((3, 7)))
    model = cloudpickle.loads(cloudpickle.dumps(model))
    point = model.initial_point()
    assert point["phi_intrinsic__"].shape == (8,)
    point["phi_intrinsic__"] = v = rng.normal(size=8)
    outputs = [
        *model.replace_rvs_by_values([model["phi"]]),
        *model.logp([model["phi"], model["seen"]], sum=False),
    ]
    phi, logp, seen = model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore")(point)
    np.testing.assert_allclose([phi[:3].sum(axis=0), phi[3:6].sum(axis=0), phi[6]], 0, atol=1e-12)
    assert np.linalg.norm(phi) == pytest.approx(np.linalg.norm(v))
    assert logp == pytest.approx(field.at(Sigma=np.eye(2)).logpdf(phi))
    np.testing.assert_allclose(seen, [cf.CAR(GRAPH, 0.5, 1.0).logpdf(np.ones(7))] * 3)


@pytest.mark.parametrize("columns", [(), (3,)])
def test_logdet_and_solve(columns, rng):
    point = [PATTERN.data + 0.05 * rng.normal(size=PATTERN.nnz), rng.normal(size=(7, *columns))]

    def expected(entries, b):
        return np.linalg.slogdet(dense(entries))[1] + np.sin(np.linalg.solve(dense(entries), b)).sum()

    both = compiled(lambda q, b: ours.logdet(PATTERN, q) + pt.sin(ours.solve(PATTERN, q, b)).sum(), point)
    value, *gradients = both(*point)
    assert value == pytest.approx(expected(*point))
    assert_gradients(expected, point, [rng.normal(size=each.shape) for each in point], gradients)
    assert ours.logdet(PATTERN, -PATTERN.data).eval() == -np.inf
    assert np.isnan(ours.solve(PATTERN, -PATTERN.data, point[1]).eval()).all()


def test_numba_needs_no_object_mode(rng):
    point = [rng.normal(size=7), np.array(0.5), PATTERN.data]

    def total(x, rho, entries):
        return ours.logpdf(cf.CAR(GRAPH, tau=2.0), ours.solve(PATTERN, entries, x), rho=rho) + ours.logdet(
            PATTERN, entries
        )

    fast = compiled(total, point, "NUMBA")
    for actual, expected in zip(fast(*point), compiled(total, point)(*point), strict=True):
        np.testing.assert_allclose(actual, expected)
    assert fast(point[0], 1.5, point[2])[0] == -np.inf


def test_mistakes_are_refused_when_the_graph_is_built():
    rho = pt.scalar()
    with pytest.raises(ValueError, match="no value for tau"):
        ours.Field.dist(cf.CAR(GRAPH), rho=rho)
    with pytest.raises(ValueError, match="'alpha' is not a parameter"):
        ours.Field.dist(cf.CAR(GRAPH), alpha=rho)
    with pytest.raises(ValueError, match="must be one number"):
        ours.Field.dist(cf.CAR(GRAPH, tau=1.0), rho=pt.ones(3))
    with pytest.raises(ValueError, match="must have shape"):
        ours.logpdf(cf.MCAR(GRAPH, 0.5, S), np.ones((2, 7)))
    with pytest.raises(ValueError, match="both triangles"):
        ours.logdet(sp.tril(PATTERN), sp.tril(PATTERN).data)
    with pytest.raises(ValueError, match="entries must have"):
        ours.logdet(PATTERN, np.ones(3))
    with pytest.raises(pytensor.gradient.NullTypeGradError, match="first derivatives"):
        pytensor.grad(pytensor.grad(ours.logpdf(cf.CAR(GRAPH, tau=1.0), np.ones(7), rho=rho), rho), rho)
