"""The solvers' gradients against differences of their values, for every kind of field, prior and route."""

import copy
from dataclasses import replace

import numpy as np
import pytest

import cofield as cf
from cofield.inference.approximate._marginal import MarginalPosterior
from cofield.inference.laplace._maximum import likelihood_of
from cofield.inference.laplace._posterior import ApproximatePosterior, Point, first_point
from cofield.inference.mcmc._joint import JointTarget
from cofield.inference.mcmc._target import Target
from cofield.inference.problem._problem import Coefficients
from cofield.inference.solvers import _stretched
from cofield.priors import (
    Beta,
    Custom,
    Diagonal,
    Gamma,
    InverseGamma,
    InverseWishart,
    Normal,
    SharedVariance,
    Uniform,
    UnitVariance,
)
from family_cases import TWINS, OwnGamma, grouped, options_for
from gaussian_cases import GRAPH, table

MESH = cf.Mesh.grid(np.linspace(-0.3, 1.3, 5), np.linspace(-0.3, 1.3, 5))
AREAS, SITES = {"location": "area"}, {"location": ["east", "north"]}
ONE, TWO, THREE = ["a ~ x"], ["a ~ 1", "b ~ x"], ["a ~ 1", "b ~ x", "c ~ 1"]
EXPONENTIAL, SPDE, WISHART = cf.Exponential(), cf.SPDE(MESH), InverseWishart(5, 0.5)

#: The formulas, the field, and whether every parameter has an analytic gradient.
ON_AREAS = {
    "CAR": (ONE, cf.CAR(GRAPH, Uniform(-0.9, 1), Gamma(2, 1))),
    "intrinsic, islands at zero": (TWO, cf.MCAR(GRAPH, 1, islands="zero")),
    "MCAR": (THREE, cf.MCAR(GRAPH, Beta(2, 2), WISHART)),
    "MCAR with a rho each": (THREE, cf.MCAR(GRAPH, [None, 1, None])),
    "MCAR by Cholesky roots": (TWO, cf.MCAR(GRAPH, [None, None], root="cholesky")),
    "independent MCAR": (TWO, cf.MCAR(GRAPH, [None, None], Diagonal())),
    "Leroux": (THREE, cf.Leroux(GRAPH, Sigma=SharedVariance(InverseGamma(2, 1)))),
    "BYM2": (ONE, cf.BYM2(GRAPH)),
    "BYM2 with a rho each": (TWO, cf.BYM2(GRAPH, [None, None], Sigma=UnitVariance(WISHART))),
    "BYM": (TWO, cf.MCAR(GRAPH, 1) + cf.Unstructured(GRAPH)),
    "coregionalized": (THREE, cf.CoregionalizedMCAR(GRAPH)),
    "coregionalized, diagonal": (TWO, cf.CoregionalizedMCAR(GRAPH, structure="diagonal")),
    "coregionalized, upper": (THREE, cf.CoregionalizedMCAR(GRAPH, B=[None, 1, None], root="upper")),
    "Mardia": (THREE, cf.MardiaMCAR(GRAPH)),
    "areas with evolving loadings": (
        TWO,
        cf.GaussianLoadings(cf.MCAR(GRAPH, Sigma=np.eye(2)), latent=cf.AR1()),
    ),
    "GMCAR": (TWO, cf.GMCAR(GRAPH)),
    "GMCAR of three": (THREE, cf.GMCAR(GRAPH)),
    "varying variance on areas": (TWO, cf.VaryingVariance(cf.MCAR(GRAPH), "size", [None, None])),
    "areas by AR1": (TWO, cf.MCAR(GRAPH) * cf.AR1(Uniform(-1, 1))),
    "areas by a starting AR1": (ONE, cf.Leroux(GRAPH) * cf.AR1(stationary=False, start=0, step=0.7)),
    "areas by a Matern": (ONE, cf.CAR(GRAPH) * cf.Matern() + cf.RandomWalk() + cf.Seasonal(3)),
    "areas nested": (ONE, cf.Nested(cf.BYM2(GRAPH), shared=False)),
    "factors": (THREE, cf.Factors([cf.CAR(GRAPH), cf.BYM2(GRAPH)])),
    "a factor by time": (TWO, cf.Factors(cf.CAR(GRAPH, 1) * cf.AR1())),
    "shared component": (THREE, cf.SharedComponent(cf.CAR(GRAPH, 1) + cf.Unstructured(GRAPH))),
}
ON_SITES = {
    "shared component on sites": (TWO, cf.SharedComponent(cf.Process(EXPONENTIAL)) + cf.Nugget()),
    "Matern": (ONE, cf.Process(cf.Matern(Uniform(0.5, 9)), Custom(lambda x: -x, 0))),
    "anisotropic": (ONE, cf.Process(cf.PoweredExponential(anisotropy=cf.Anisotropy()))),
    "spherical and Gaussian": (ONE, cf.Process(cf.Spherical()) + cf.Process(cf.Gaussian())),
    "separable": (TWO, cf.Separable(EXPONENTIAL)),
    "separable and a nugget": (TWO, cf.Separable(EXPONENTIAL) + cf.Nugget()),
    "LMC": (THREE, cf.LMC(EXPONENTIAL)),
    "independent LMC": (TWO, cf.LMC(EXPONENTIAL, Diagonal())),
    "reduced rank": (THREE, cf.LMC(EXPONENTIAL, rank=2)),
    "sequential": (THREE, cf.Sequential(EXPONENTIAL)),
    "aligned": (TWO, cf.Sequential.aligned([EXPONENTIAL] * 2, WISHART)),
    "varying variance": (TWO, cf.VaryingVariance(cf.LMC(EXPONENTIAL), "size")),
    "Wishart": (TWO, cf.SpatialWishart([EXPONENTIAL] * 2)),
    "Wishart itself": (TWO, cf.SpatialWishart(EXPONENTIAL, latent=[EXPONENTIAL] * 2, inverse=False)),
    "Wishart in time": (TWO, cf.SpatialWishart(EXPONENTIAL, df=3, latent=cf.AR1())),
    "Wishart in time, nested": (
        TWO,
        cf.SpatialWishart(cf.Nested(cf.LMC(EXPONENTIAL, np.eye(2))), latent=cf.AR1()),
    ),
    "log-Gaussian variance": (TWO, cf.LogGaussianVariance(cf.LMC(EXPONENTIAL), [None, None])),
    "smooth variance of a field without terms": (
        TWO,
        cf.LogGaussianVariance(cf.Separable(cf.Nonstationary(EXPONENTIAL, "size")), covariate="size"),
    ),
    "softmax mixture": (TWO, cf.SoftmaxMixture([EXPONENTIAL, cf.LMC(EXPONENTIAL)])),
    "estimated loadings": (TWO, cf.VaryingLoadings(EXPONENTIAL, [["size", 0], [None, Gamma(2, 2)]])),
    "estimated g": (
        TWO,
        cf.VaryingVariance(cf.LMC(EXPONENTIAL), "size", g=lambda x, theta: 1 + theta * x, theta=Gamma(2, 2)),
    ),
    "Gneiting": (TWO, cf.LMC([cf.Gneiting(), cf.CressieHuang()])),
    "product-sum": (TWO, cf.ProductSum(EXPONENTIAL, cf.AR1())),
    "locally stationary": (ONE, cf.LocallyStationary(cf.Process(EXPONENTIAL), [[0, 0], [1, 1]])),
    "mesh": (TWO, cf.LMC(SPDE) + cf.Nugget()),
    "mesh of reduced rank": (THREE, cf.LMC(SPDE, rank=1)),
    "loaded mesh by time": (TWO, cf.VaryingVariance(cf.LMC(SPDE, rank=1), "size") * cf.AR1()),
    "sites by AR1": (TWO, cf.Separable(EXPONENTIAL) * cf.AR1(stationary=False) + cf.Nugget()),
    "sites and times": (ONE, cf.Process(EXPONENTIAL) + cf.Temporal(EXPONENTIAL)),
    "reduced rank by time": (THREE, cf.LMC(EXPONENTIAL, rank=1) * cf.AR1()),
    "sites nested": (TWO, cf.Nested(cf.Separable(EXPONENTIAL), shared=False)),
    "shared decay": (
        ONE,
        cf.Process(cf.Matern(cf.Shared(name="k"), 1.5))
        + cf.Nested(cf.Process(cf.Matern(cf.Shared(name="k"), 0.5))),
    ),
    "beside groups and a smooth": (
        ["a ~ s(x, k=5) + (1 + x | area)", "b ~ (x || t)"],
        cf.LMC(EXPONENTIAL, rank=1),
    ),
    "delay": (TWO, cf.Delay(EXPONENTIAL)),
    "conditional": (TWO, cf.Conditional([cf.Process(SPDE)] * 2, {(1, 0): cf.Pointwise()})),
}
MODELS = ON_AREAS | ON_SITES
BY_DIFFERENCES = {
    "anisotropic",
    "delay",
    "conditional",
    "Gneiting",
    "smooth variance of a field without terms",
}


def build(name, family, route=None, missing=0.0, **options):
    formulas, field = MODELS[name]
    timed = "time" in field.supported_on().axes
    data = table(
        8, 4 if timed or "groups" in name else 1, 1 if timed or "noise" in options else 3, missing
    ).eval("size = exp(z / 3)")
    data["c"] = data.z + data.x**2
    if family != "gaussian":
        data[["a", "b", "c"]] = (2 * data[["a", "b", "c"]].abs()).round()
    where = (AREAS if name in ON_AREAS else SITES) | ({"time": "t"} if timed else {})
    model = cf.Model(
        formulas, data, field=field, family=family, priors={"beta": Normal(0.2, 2)}, **where, **options
    )
    return (
        model
        if route is None
        else cf.Model._of(type(model._compiled).of(replace(model._compiled.spec, route=route)))
    )


def assert_gradient(value, gradient, u, tolerance=2e-5):
    assert np.isfinite(gradient).all()
    directions = np.eye(len(u)) if len(u) < 20 else np.random.default_rng(0).normal(size=(6, len(u)))
    for step in 1e-5 * directions:
        assert gradient @ step / 1e-5 == pytest.approx(
            (value(u + step) - value(u - step)) / 2e-5, rel=tolerance, abs=tolerance
        )


def check(name, model):
    solver = model._compiled.recorder.unfolded().solver
    expansion, point = first_point(solver)
    target = ApproximatePosterior(solver, expansion)
    u = point.u + np.random.default_rng(1).normal(0, 0.2, len(point.u))
    assert_gradient(lambda u: target.at(u, None).log_density, target.slope(point := target.at(u, None)), u)
    solver.pull_back(partials := target.space.partials(point.theta), point.theta, expansion, point.given)
    partials.flush()
    by_differences = name in BY_DIFFERENCES or ("mesh" in name and solver.route == "marginal")
    assert (len(partials.totals) < len(partials.wanted)) == by_differences
    density = model.log_density()
    assert_gradient(density, density.logpdf_and_grad(u := density.initial_point(2))[1], u)


@pytest.mark.parametrize("family", ["gaussian", "negative_binomial"])
@pytest.mark.parametrize("name", MODELS)
def test_each_field(name, family):
    check(name, build(name, family))


@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("name", ON_SITES)
def test_in_the_space_of_the_observations(name, missing):
    check(name, build(name, "gaussian", "marginal", missing, **({"noise": WISHART} if missing else {})))


@pytest.mark.parametrize("name", ["reduced rank", "reduced rank by time", "beside groups and a smooth"])
@pytest.mark.parametrize("route", ["dense", "processes"])
def test_mixed_families_with_correlated_noise(name, route):
    family = ["gaussian", "poisson", "gaussian"][: len(MODELS[name][0])]
    check(name, build(name, family, route, 0.1, noise=WISHART))


@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("name", ["MCAR", "BYM2", "varying variance on areas", "LMC", "mesh"])
def test_without_noise(name, missing):
    check(name, build(name, "gaussian", None, missing, noise=0))


def check_likelihood(model, restricted=False):
    problem = model._compiled.problem
    flat = Coefficients(
        problem.coefficients.X,
        *np.zeros((2, problem.coefficients.size)),
        np.full(problem.coefficients.size, np.inf),
    )
    likelihood = likelihood_of(replace(problem, coefficients=flat), restricted)
    x = likelihood.start(likelihood.first.u)[0]
    x += np.random.default_rng(1).normal(0, 0.1, len(x))
    assert_gradient(lambda x: likelihood(x)[0], likelihood(x)[1](), x, 1e-4)


def check_propagation(model):
    solver = model._compiled.recorder.solver
    expansion, point = first_point(solver)
    posterior = MarginalPosterior(solver, expansion, lambda: None)
    posterior.start_from(posterior.at(point.u, 1e-13, 200))
    assert_gradient(
        lambda u: posterior.at(u, 1e-13, 200).log_density,
        posterior.at(point.u, 1e-13, 200).gradient(),
        point.u,
        3e-3,
    )


@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize(
    "name", ["BYM2", "factors", "Matern", "reduced rank", "mesh", "beside groups and a smooth"]
)
def test_laplace_s_approximation(name, restricted):
    check_likelihood(build(name, "negative_binomial"), restricted)


def test_laplace_s_approximation_on_many_sites():
    data = table(330).eval("a = abs(a) // 1")
    check_likelihood(cf.Model(ONE, data, field=cf.Process(EXPONENTIAL), family="poisson", **SITES))


@pytest.mark.parametrize("name", ["BYM2", "reduced rank", "beside groups and a smooth"])
def test_expectation_propagation(name):
    check_propagation(build(name, "negative_binomial"))


@pytest.mark.parametrize("restricted", [False, True])
def test_the_probability_of_signs(restricted):
    data = table(14).eval("b = b > 1")
    field = cf.Separable(EXPONENTIAL, UnitVariance(WISHART))
    check_likelihood(
        cf.Model(TWO, data, field=field, family=["gaussian", "threshold"], noise=0, **SITES), restricted
    )


@pytest.mark.parametrize("left", ["y", "interval(low, high)"])
@pytest.mark.parametrize("name", [*TWINS, "own"])
def test_each_family(name, left):
    data = grouped("gamma" if name == "own" else name, 4, 8).assign(w=np.tile([0.5, 2], 16))
    middle = data.y.median()
    data = data.assign(low=data.y.where(data.y > middle), high=data.y.clip(middle))
    options = {"family": OwnGamma()} if name == "own" else options_for(name)
    model = cf.Model(f"{'y' if name == 'own' else left} ~ x + (1 | g)", data, weights="w", **options)
    solver = model._compiled.recorder.solver
    expansion, point = first_point(solver)
    target, u = Target.of(solver, expansion), point.u + 0.1
    loose = 1e-3 if name == "own" else 2e-5
    assert_gradient(lambda u: target.at(u, None).log_density, target.slope(target.at(u, None)), u, loose)
    density = model.log_density()
    assert_gradient(density, density.logpdf_and_grad(u := density.initial_point(2))[1], u)
    if name != "own":
        check_likelihood(model)


def joint_target(name, family, centred=True):
    solver = build(name, family)._compiled.recorder.unfolded().solver
    expansion, point = first_point(solver)
    rng, target = np.random.default_rng(1), JointTarget(solver, expansion, point.u, centred)
    return target, point.u + rng.normal(0, 0.2, len(point.u)), rng.normal(0, 0.3, target.size)


def test_a_distribution_can_be_copied_after_its_graph_was_sampled():
    distribution = cf.CAR(GRAPH, rho=0.5, tau=2.0).on()
    expected = distribution.logpdf(x := np.ones(GRAPH.n))
    model = cf.Model("a ~ 1", table(8), field=cf.CAR(GRAPH), location="area")
    solver = model._compiled.recorder.solver
    target = JointTarget(solver, None, u := first_point(solver)[1].u, True)
    assert target.evaluate(u, target.mean) and copy.deepcopy(distribution).logpdf(x) == expected


@pytest.mark.parametrize("most_modes", [1200, 0])
@pytest.mark.parametrize("name", MODELS)
def test_with_the_terms_stretched(name, most_modes, monkeypatch):
    monkeypatch.setattr(_stretched, "_MOST_MODES", most_modes)
    target, u, z = joint_target(name, "negative_binomial")

    def evaluate(q):
        return target.evaluate(q[: len(u)], target.mean + target.root.color(q[len(u) :]))

    _, _, in_u, in_w, _ = evaluate(q := np.append(u, z))
    assert_gradient(lambda q: evaluate(q)[0], np.append(in_u, target.root.whiten(in_w)), q)


@pytest.mark.parametrize(("most_modes", "centred"), [(1200, True), (1200, False), (0, True)])
@pytest.mark.parametrize("name", [*ON_AREAS, "mesh", "beside groups and a smooth"])
def test_a_stretch_changes_the_density_by_its_jacobian(name, most_modes, centred, monkeypatch):
    """Under another θ, the density of the stretched x over that of z is the volume of the affine map."""
    monkeypatch.setattr(_stretched, "_MOST_MODES", most_modes)
    target, u, z = joint_target(name, "poisson", centred)
    solver, count = target.solver, target.solver.problem.coefficients.size

    def discrepancy(u):
        def coordinates(z):
            value, theta, _, _, stretched = target.evaluate(u, target.mean + target.root.color(z))
            x = target.draw(Point(u, z, value, theta, x=stretched), None)
            return value, theta, np.append(solver.to_coordinates(theta, x), x[solver.size :])

        value, theta, v = coordinates(z)
        jacobian = np.array([coordinates(z + unit / 10)[2] - v for unit in np.eye(len(z))])
        plain = solver.log_density(theta, v[-count:], v[:-count])[0] + target.space.constrain(u)[1]
        return value - plain - np.log(np.linalg.svd(jacobian, compute_uv=False)).sum()

    assert discrepancy(u) == pytest.approx(discrepancy(target.origin), abs=1e-6)


@pytest.mark.parametrize(
    "name", ["LMC", "reduced rank", "reduced rank by time", "Wishart", "mesh of reduced rank", *ON_AREAS]
)
@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_the_forces_with_the_whitened_vector_held(name, family):
    """They are exact unless sparse and dense terms mix."""
    solver = build(name, family)._compiled.recorder.solver
    expansion, point = first_point(solver)
    target, rng = Target.of(solver, expansion), np.random.default_rng(1)
    u, z = point.u + rng.normal(0, 0.2, len(point.u)), target.start(point, rng) / 2
    point = target.at(u, z)
    partials = target.space.partials(point.theta)
    solver.pull_back_at(partials, point.theta, expansion, point.given, z, point.gradient)
    assert_gradient(lambda u: target.at(u, z).log_density, target.space.gradient(u, point.theta, partials), u)
