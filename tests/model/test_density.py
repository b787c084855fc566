"""`Model.log_density` against dense formulas, finite differences and the model's own sampler."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import cofield as cf
from cofield.priors import Discrete, Gamma, HuangWand, InverseGamma, Normal, Uniform

# A path, a triangle with a tail, and an island.
EDGES = [(0, 1), (1, 2), (2, 3), (3, 4), (5, 6), (6, 7), (5, 7), (7, 8)]
GRAPH = cf.Graph.from_edges(EDGES, ids=range(10))
LINE = np.linspace(-0.2, 1.2, 15)


def frame(places=10, times=1, repeats=1):
    rng, n = np.random.default_rng(places), places * times * repeats
    place, sites = np.tile(rng.permutation(places), times * repeats), rng.random((places, 2))
    data = pd.DataFrame({"id": place, "sx": sites[place, 0], "sy": sites[place, 1], "x": rng.normal(size=n)})
    data["t"] = np.arange(times).repeat(places * repeats)
    data["y"], data["z"] = 1 + data.x + rng.normal(size=n), rng.normal(size=n)
    data["k"], data["m"], data["s"] = rng.poisson(4, n), rng.poisson(2, n), rng.integers(2, size=n)
    data["gappy"] = data.z.mask(data.index % 4 == 0)
    return data


def areal(formulas, field, data=None, **options):
    return cf.Model(formulas, frame() if data is None else data, field=field, location="id", **options)


def point(formulas, field, data=None, location=("sx", "sy"), **options):
    return cf.Model(
        formulas, frame() if data is None else data, field=field, location=list(location), **options
    )


def conditional():
    mesh = cf.Mesh.grid(LINE)
    link = cf.Bisquare(radius=Uniform(0.15, 0.4))
    return cf.Conditional([cf.SPDE(mesh, nu=1.5), cf.SPDE(mesh, nu=1.5)], {(1, 0): link})


TWO, COUNTS = ["y ~ x", "gappy ~ 1"], ["k ~ x", "m ~ 1"]
POISSON = {"family": "poisson"}
MODELS = {
    "car": lambda: areal("y ~ x", cf.CAR(GRAPH)),
    "no beta": lambda: areal("y ~ 0", cf.Leroux(GRAPH)),
    "fixed beta": lambda: areal("y ~ x", cf.CAR(GRAPH, 0.5, 1.0), noise=1.0, priors={"beta": [1.0, None]}),
    "intrinsic": lambda: areal(TWO, cf.MCAR(GRAPH, rho=1, islands="zero"), noise=HuangWand(2, 1.0)),
    "bym2": lambda: areal(TWO, cf.BYM2(GRAPH)),
    "noiseless": lambda: areal(TWO, cf.GMCAR(GRAPH), noise=0),
    "areas in time": lambda: areal("y ~ x", cf.CAR(GRAPH) * cf.AR1(), frame(times=3), time="t"),
    "matern": lambda: point("y ~ x", cf.Process(cf.Matern())),
    "lmc": lambda: point(TWO, cf.LMC(cf.Exponential()), noise=HuangWand(2, 1.0)),
    "across outcomes": lambda: point(["y ~ x", "z ~ 1"], cf.Separable(cf.Exponential()), frame(80)),
    "nested": lambda: point("y ~ x", cf.Nested(cf.Process(cf.Exponential())), frame(40, 3), time="t"),
    "many rows": lambda: point("y ~ x", cf.Separable(cf.Exponential()), frame(repeats=30), varying="1 + x"),
    "discrete": lambda: point("y ~ x", cf.Process(cf.Exponential(Discrete([1, 3, 9])))),
    "wishart": lambda: point(TWO, cf.SpatialWishart(cf.Exponential(3.0)), frame(5)),
    "spde": lambda: point("y ~ x", cf.Process(cf.SPDE(cf.Mesh.grid(LINE), nu=1.5)), location=["sx"]),
    "conditional": lambda: point(TWO, conditional(), location=["sx"]),
    "threshold": lambda: point(
        ["y ~ x", "s ~ 1"], cf.Separable(cf.Exponential()), family=["gaussian", "threshold"]
    ),
    "poisson mcar": lambda: areal(COUNTS, cf.MCAR(GRAPH), **POISSON),
    "poisson intrinsic": lambda: areal(COUNTS, cf.MCAR(GRAPH, rho=[1, None], islands="zero"), **POISSON),
    "poisson gmcar": lambda: areal(COUNTS, cf.GMCAR(GRAPH), **POISSON),
    "poisson full": lambda: areal(COUNTS, cf.CoregionalizedMCAR(GRAPH, structure="full"), **POISSON),
    "poisson bym": lambda: areal("k ~ x", cf.CAR(GRAPH, rho=1) + cf.Unstructured(GRAPH), **POISSON),
    "poisson conditional": lambda: point(COUNTS, conditional(), location=["sx"], **POISSON),
    "negative binomial": lambda: areal("k ~ x", cf.BYM2(GRAPH), family="negative_binomial"),
    "mixed": lambda: point(["gappy ~ 1", "s ~ x"], cf.LMC(cf.Exponential()), family=["gaussian", "probit"]),
    "reduced rank": lambda: point(COUNTS, cf.LMC(cf.Exponential(), rank=1), **POISSON),
    "binomial in time": lambda: point(
        "s ~ x", cf.Process(cf.Exponential()) + cf.AR1(), frame(6, 3), time="t", family="binomial"
    ),
}


@cache
def density_of(name):
    return MODELS[name]().log_density()


def differences(function, u, step=1e-3):
    def partial(e):
        near, far = (function(u + k * step * e) - function(u - k * step * e) for k in (1, 2))
        return (8 * near - far) / (12 * step)

    return np.array([partial(e) for e in np.eye(len(u))])


@pytest.mark.parametrize("name", MODELS)
def test_gradient_matches_finite_differences(name):
    density = density_of(name)
    for seed in range(2):
        u = density.initial_point(seed)
        value, gradient = density.logpdf_and_grad(u)
        assert np.isfinite(value) and value == density(u)
        np.testing.assert_allclose(gradient, differences(density, u), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_names_transforms_and_pickling(name):
    density = density_of(name)
    u = density.initial_point(0)
    assert len(set(density.names)) == len(density.names) == density.size == len(u)
    named = density.constrain(u)
    back = density.unconstrain(named)
    for key, value in density.constrain(np.array([[back] * 3])).items():
        np.testing.assert_allclose(
            value, np.broadcast_to(named[key], (1, 3, *np.shape(named[key]))), atol=1e-8
        )
    if name not in ("discrete", "reduced rank"):
        np.testing.assert_allclose(back, u, atol=1e-8)
    assert pickle.loads(pickle.dumps(density))(u) == pytest.approx(density(u), rel=1e-12)


@pytest.mark.parametrize("name", MODELS)
def test_wild_points_never_raise(name, rng):
    density = density_of(name)
    for scale in 8, 40, 1e3, 1e200, np.inf, np.nan:
        value, gradient = density.logpdf_and_grad(scale * rng.normal(size=density.size))
        assert value < np.inf and np.isfinite(gradient).all()
    assert value == -np.inf


def test_wrong_input_is_refused():
    density = density_of("poisson intrinsic")
    named = density.constrain(density.initial_point(0))
    with pytest.raises(ValueError, match="u must have shape"):
        density(np.zeros(3))
    with pytest.raises(ValueError, match="no 'beta'"):
        density.unconstrain({key: value for key, value in named.items() if key != "beta"})
    with pytest.raises(ValueError, match="constraints"):
        density.unconstrain(named | {"latent": named["latent"] + 1})
    with pytest.raises(ValueError, match="positive definite"):
        density.unconstrain(named | {"Sigma": -np.eye(2)})


def log_jacobian(density, u, keys):
    """Of the map from u to these variables, by volume within its image."""
    columns = differences(lambda u: np.concatenate([np.ravel(density.constrain(u)[key]) for key in keys]), u)
    return np.linalg.slogdet(columns @ columns.T)[1] / 2


def car_covariance(rho, tau):
    W = GRAPH.W.toarray()
    return np.linalg.pinv(tau * (np.diag(W.sum(axis=1).clip(1)) - rho * W), hermitian=True, rtol=1e-10)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "threshold"])
@pytest.mark.parametrize("kind", ["proper", "intrinsic", "sum", "point", "repeated"])
def test_value_matches_a_dense_formula(kind, family):
    if family == "threshold" and kind not in ("proper", "point"):
        pytest.skip("values without noise need a density")
    data = frame(repeats=30 if kind == "repeated" else 1)
    priors = {"beta": Normal(0.5, 2)} | ({"noise": InverseGamma(3, 2)} if family == "gaussian" else {})
    formula = {"gaussian": "y", "poisson": "k", "threshold": "s"}[family] + " ~ x"
    first = data.drop_duplicates("id")
    if kind in ("point", "repeated"):
        key, field = "decay", cf.Process(cf.Exponential(Gamma(4, 2)), variance=1.5)
        density = point(formula, field, data, family=family, priors=priors).log_density()
    else:
        key, field = "tau", cf.CAR(GRAPH, rho=1 if kind == "intrinsic" else 0.7, tau=Gamma(4, 2))
        field = field + cf.Unstructured(GRAPH, Sigma=0.3) if kind == "sum" else field
        density = areal(formula, field, data, family=family, priors=priors).log_density()
    u = density.initial_point(3)
    at = density.constrain(u)
    if key == "decay":
        sites = first[["sx", "sy"]].to_numpy()
        covariance = 1.5 * np.exp(-at[key] * np.linalg.norm(sites - sites[:, None], axis=2))
    else:
        covariance = car_covariance(1 if kind == "intrinsic" else 0.7, at[key])[np.ix_(first.id, first.id)]
    rows, mean = np.arange(len(data)) % 10, at["beta"][0] + at["beta"][1] * data.x.to_numpy()
    expected = stats.gamma(4, scale=0.5).logpdf(at[key]) + stats.norm(0.5, 2).logpdf(at["beta"]).sum()
    if family == "gaussian":
        total = (covariance + 0.3 * (kind == "sum") * np.eye(10))[np.ix_(rows, rows)] + at["noise"] * np.eye(
            len(rows)
        )
        expected += stats.multivariate_normal(mean, total).logpdf(data.y) + stats.invgamma(3, scale=2).logpdf(
            at["noise"]
        )
        keys = [key, "beta", "noise"]
    elif family == "threshold":
        order = np.argsort(first.id) if key == "tau" else np.lexsort([first.sy, first.sx])
        expected += stats.multivariate_normal(mean[order], covariance[np.ix_(order, order)]).logpdf(
            at["hidden"]
        )
        assert ((at["hidden"] > 0) == data.s.to_numpy()[order]).all()
        keys = [key, "beta", "hidden"]
    else:
        values, keys = at["field"][:, 0], [key, "beta", "latent" if kind == "sum" else "field"]
        expected += stats.poisson(np.exp(mean + values[rows])).logpmf(data.k).sum()
        if kind == "sum":
            values = at["latent"][first.id]
            expected += stats.norm(0, np.sqrt(0.3)).logpdf(at["latent"][10:]).sum()
        expected += stats.multivariate_normal(cov=covariance, allow_singular=True).logpdf(values)
    assert density(u) == pytest.approx(expected + log_jacobian(density, u, keys), abs=1e-7)


@pytest.mark.filterwarnings("ignore::cofield.ConvergenceWarning")
@pytest.mark.parametrize("name", ["lmc", "threshold", "negative binomial", "poisson intrinsic"])
def test_variables_are_those_of_a_fit(name):
    posterior = MODELS[name]().sample(4, 1, 0, False, warmup=0, thin=1).posterior
    density = density_of(name)
    draw = {key: value.values[0, 0] for key, value in posterior.items()}
    named = density.constrain(density.initial_point())
    if name == "threshold":
        draw["hidden"] = named["hidden"]
    again = density.constrain(density.unconstrain(draw))
    assert set(draw) - set(again) <= {"field"}
    for key, value in again.items():
        np.testing.assert_allclose(value, draw[key], atol=1e-8)


def test_optimiser_finds_generalised_least_squares():
    data, density = (
        frame(),
        areal("y ~ x", cf.CAR(GRAPH, 0.5, 2.0), noise=0.3, priors={"beta": cf.priors.Flat()}).log_density(),
    )
    result = optimize.minimize(
        lambda u: tuple(-each for each in density.logpdf_and_grad(u)), density.initial_point(), jac=True
    )
    X = np.column_stack([np.ones(10), data.x])
    weights = X.T @ np.linalg.inv(car_covariance(0.5, 2)[np.ix_(data.id, data.id)] + 0.3 * np.eye(10))
    np.testing.assert_allclose(
        density.constrain(result.x)["beta"], np.linalg.solve(weights @ X, weights @ data.y), atol=1e-5
    )
