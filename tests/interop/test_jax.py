"""The JAX functions and the NumPyro distribution."""

import numpy as np
import pytest

import cofield as cf
from interop_cases import FIELDS, GRAPH, PATTERN, S, assert_covariance, assert_gradients, case, dense

jax = pytest.importorskip("jax")
ours = pytest.importorskip("cofield.interop.jax")


@pytest.fixture(autouse=True)
def double_precision():
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", before)


@pytest.mark.parametrize("name", FIELDS)
def test_logpdf_under_jit_grad_and_vmap(name, rng):
    field, names, point, steps, expected = case(name, rng)
    both = jax.value_and_grad(lambda at: ours.logpdf(field, at[0], dict(zip(names, at[1:], strict=True))))
    spoilt = [point[0], -9 * point[1], *point[2:]]
    values, gradients = jax.device_get(
        jax.jit(jax.vmap(both))(list(map(np.stack, zip(point, spoilt, strict=True))))
    )
    np.testing.assert_allclose(values, [expected(*point), -np.inf])
    assert_gradients(expected, point, steps, [gradient[0] for gradient in gradients])
    assert not any(gradient[1].any() for gradient in gradients)


def test_single_precision(rng):
    jax.config.update("jax_enable_x64", False)
    x, rounded = rng.normal(size=(7, 2)), S + np.array([[0, 6e-8], [0, 0]])
    value = jax.jit(lambda Sigma: ours.logpdf(cf.MCAR(GRAPH, 0.5), x, Sigma=Sigma))(rounded)
    assert value.dtype == np.float32 and value == pytest.approx(cf.MCAR(GRAPH, 0.5, S).logpdf(x), rel=1e-5)


@pytest.mark.parametrize("columns", [(), (3,)])
def test_logdet_and_solve(columns, rng):
    point = [PATTERN.data + 0.05 * rng.normal(size=PATTERN.nnz), rng.normal(size=(7, *columns))]

    def expected(entries, b):
        return np.linalg.slogdet(dense(entries))[1] + np.sin(np.linalg.solve(dense(entries), b)).sum()

    def total(entries, b):
        logdet = ours.logdet(PATTERN, entries)
        return logdet + jax.numpy.sin(ours.solve(PATTERN, entries, b)).sum(), logdet

    batched = jax.jit(jax.vmap(jax.value_and_grad(total, (0, 1), has_aux=True), (0, None)))
    (values, logdets), gradients = jax.device_get(batched(np.stack([point[0], -point[0]]), point[1]))
    assert values[0] == pytest.approx(expected(*point)) and logdets[1] == -np.inf
    steps = [rng.normal(size=each.shape) for each in point]
    assert_gradients(expected, point, steps, [gradient[0] for gradient in gradients])


def test_draws():
    keys = jax.random.split(jax.random.key(0), 2000)
    draw = jax.jit(jax.vmap(lambda key, rho: ours.sample(cf.MCAR(GRAPH), key, rho=rho, Sigma=S), (0, None)))
    assert_covariance(np.asarray(draw(keys, 0.7)), cf.MCAR(GRAPH, 0.7, S).covariance())
    assert np.isnan(draw(keys, 1.5)).all()


def test_an_intrinsic_field_in_numpyro(rng):
    numpyro = pytest.importorskip("numpyro")
    field, v = cf.MCAR(GRAPH, rho=1, islands="zero"), rng.normal(size=8)

    @jax.jit
    def check(distribution, v):
        transform = numpyro.distributions.biject_to(distribution.support)
        x, draws = transform(v), distribution.sample(jax.random.key(0), (3,))
        energy = numpyro.infer.util.potential_energy(
            lambda: numpyro.sample("phi", distribution), (), {}, {"phi": v}
        )
        return x, transform.inv(x), energy, distribution.support(draws), distribution.support(x + 1)

    x, back, energy, inside, outside = jax.device_get(check(ours.Field(field, Sigma=jax.numpy.array(S)), v))
    np.testing.assert_allclose([x[:3].sum(axis=0), x[3:6].sum(axis=0), x[6]], 0, atol=1e-12)
    np.testing.assert_allclose(back, v)
    assert np.linalg.norm(x) == pytest.approx(np.linalg.norm(v))
    assert -energy == pytest.approx(field.at(Sigma=S).logpdf(x))
    assert inside.tolist() == [True] * 3 and not outside


def test_a_field_without_a_density_is_reported():
    repeated, decay = cf.Process(cf.Exponential(), 1.0).on([0.0, 1.0, 1.0]), jax.numpy.array(2.0)
    with pytest.raises(ValueError, match="Nugget"):
        ours.logpdf(repeated, np.ones(3), decay=2.0)
    with pytest.warns(UserWarning, match="Nugget"):
        assert ours.logpdf(repeated, np.ones(3), decay=decay) == -np.inf


def test_second_derivatives_are_refused():
    with pytest.raises(NotImplementedError, match="second derivatives"):
        jax.hessian(lambda rho: ours.logpdf(cf.CAR(GRAPH, tau=1.0), np.ones(7), rho=rho))(0.5)
