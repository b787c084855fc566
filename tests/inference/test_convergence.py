"""Runs that go on until they have converged, and posteriors that are hard to cover."""

import re
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import xarray as xr
from scipy import signal, special, stats

import cofield as cf
from cofield.inference.laplace._modes import Mode
from cofield.inference.laplace._posterior import Point
from cofield.inference.mcmc import _path_tuning, _warm_up
from cofield.inference.mcmc._hops import Hop, hop_from_draws
from cofield.inference.mcmc._joint import JointTarget
from cofield.inference.mcmc._mixing import autocorrelation_times
from cofield.inference.mcmc._proposal import Proposal
from cofield.inference.mcmc._ridges import escape_hops, ridge_hops
from cofield.inference.mcmc._tuning import Move, Tuning
from cofield.inference.run import _chain, _run, _stopping
from cofield.inference.run._checkpoint import Checkpoint
from cofield.inference.run._stopping import Remedy
from cofield.inference.solvers import _solver
from cofield.inference.solvers._dense import ProcessSolver
from cofield.inference.solvers._latent import LatentSolver
from cofield.linalg._orthant import Orthant
from cofield.priors import Custom
from gaussian_cases import GRAPH, table
from monte_carlo import assert_mean

QUIET = {"seed": 3, "progress": False}


def points():
    return cf.Model("a ~ x", table(12), field=cf.Process(cf.Exponential()), location=["east", "north"])


def diseases(p=6):
    counts = np.random.default_rng(0).poisson(9, (p, GRAPH.n))
    data = {f"y{j}": each for j, each in enumerate(counts)}
    return cf.Model(
        [f"{name} ~ 1" for name in data],
        data | {"area": GRAPH.ids},
        field=cf.MCAR(GRAPH, Sigma=cf.priors.InverseWishart(p + 9, 1.0)),
        location="area",
        family="poisson",
    )


@pytest.mark.filterwarnings("ignore:the chains may not")
def test_a_run_goes_on_to_the_effective_size_and_is_one_longer_run(tmp_path, capsys):
    fit = points().sample(50, seed=3, until_ess=500, checkpoint=tmp_path / "run")
    assert re.search(
        r"ESS [\d,]+ \([\d,]+ in the tails\), R-hat 1\.\d+; aiming at 500", capsys.readouterr().err
    )
    summary, draws = fit.summary(), fit.posterior.sizes["draw"]
    assert summary["ess_bulk"].min() >= 500 and summary["r_hat"].max() <= 1.01 and 50 < draws < 2000
    thin = fit._run.job.tuning.sweeps_per_draw
    xr.testing.assert_equal(fit.posterior, points().sample(draws, thin=thin, **QUIET).posterior)
    resumed = points().sample(50, until_ess=500, checkpoint=tmp_path / "run", **QUIET)
    xr.testing.assert_equal(fit.posterior, resumed.posterior)


def test_a_run_that_has_the_effective_size_stops_at_its_draws():
    assert (
        cf.Model("a ~ x", table(12), noise=1).sample(800, until_ess=100, **QUIET).posterior.sizes["draw"]
        == 800
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_run_that_stops_by_itself_gives_a_summary_without_warning(seed):
    fit = points().sample(20, seed=seed, progress=False, until_ess=400)
    with warnings.catch_warnings(action="error"):
        assert fit.summary()[["ess_bulk", "ess_tail"]].min(axis=None) >= 400


def test_a_slow_run_stops_once_it_has_the_effective_size(monkeypatch):
    monkeypatch.setattr(_stopping, "_SLOW_RUN", 0)
    fit = points().sample(5000, until_ess=400, **QUIET)
    assert fit.summary()["ess_bulk"].min() >= 400 and 100 <= fit.posterior.sizes["draw"] < 5000


def test_a_heavy_model_is_tuned_in_fewer_steps_to_the_same_posterior(monkeypatch):
    def tuned_and_sampled():
        model, ticks = cf.Model("a ~ x", table(40), noise=cf.priors.InverseGamma(3, 2)), []
        _warm_up.warm_up(model._compiled.recorder.solver, np.random.default_rng(0), lambda: ticks.append(1))
        return len(ticks), model.sample(2000, **QUIET).posterior["noise"].values

    usual, expected = tuned_and_sampled()
    monkeypatch.setattr(_solver, "_HEAVY", -1)
    fewer, found = tuned_and_sampled()
    assert fewer < 0.7 * usual
    assert_mean(found - expected, 0)


@pytest.mark.parametrize(("heavy", "asked", "discarded"), [(False, None, 50), (True, None, 15), (True, 7, 7)])
def test_a_heavy_model_discards_fewer_draws_unless_told(heavy, asked, discarded, monkeypatch, tmp_path):
    monkeypatch.setattr(_solver, "_HEAVY", -1 if heavy else np.inf)
    model = cf.Model("a ~ x", table(40), noise=cf.priors.InverseGamma(3, 2))
    found = model.sample(20, warmup=asked, checkpoint=tmp_path / "run", **QUIET)
    xr.testing.assert_equal(found.posterior, model.sample(20, warmup=discarded, **QUIET).posterior)
    xr.testing.assert_equal(found.posterior, model.sample(20, checkpoint=tmp_path / "run", **QUIET).posterior)


@pytest.mark.parametrize("draws", [3, 1000])
def test_the_cap_ends_a_run_with_a_warning(draws):
    with pytest.warns(cf.ConvergenceWarning, match="stopped at max_draws=60 with ESS .* until_ess=10,000"):
        fit = points().sample(draws, until_ess=10_000, max_draws=60, **QUIET)
    assert fit.posterior.sizes["draw"] == 60


@pytest.mark.parametrize(
    "options",
    [{"until_ess": 0}, {"until_ess": "many"}, {"max_draws": 100}, {"until_ess": 9, "max_draws": -1}],
)
def test_a_senseless_aim_is_refused(options):
    with pytest.raises((ValueError, TypeError), match=r"until_ess|max_draws"):
        points().sample(**options)


@pytest.fixture
def overconfident(monkeypatch):
    """Tuning that believes in a mixing that is not there."""

    def warm_up(*arguments):
        tuning = _warm_up.warm_up(*arguments)
        moves = tuple(replace(move, persistence=0.95, singles=0.0) for move in tuning.moves)
        return replace(tuning, moves=moves, sweeps_per_draw=1)

    monkeypatch.setattr(_run, "warm_up", warm_up)


def test_a_quick_run_that_has_not_converged_is_repeated(overconfident, tmp_path):
    def model():
        return cf.Model("a ~ x", table(12))

    with pytest.warns(cf.ConvergenceWarning):
        model().sample(thin=1, **QUIET).summary()
    fit = model().sample(checkpoint=tmp_path / "run", **QUIET)
    summary = fit.summary()
    assert summary["ess_bulk"].min() >= 400 and summary["r_hat"].max() <= 1.01
    longer = model().sample(1010, checkpoint=tmp_path / "run", **QUIET)
    xr.testing.assert_equal(longer.posterior, fit.extend(10, progress=False).posterior)


@pytest.mark.parametrize(("field_thin", "shortfall", "early"), [(1, 1.2, 500), (3, 1.2, 504), (3, 1.9, 1000)])
def test_a_run_that_just_falls_short_halves_its_early_draws_and_goes_on(
    field_thin, shortfall, early, monkeypatch, tmp_path
):
    def sampled(*shortfalls, draws=1000, **options):
        monkeypatch.setattr(_stopping.Standing, "slowness", lambda self, left=[*shortfalls]: left.pop(0))
        return cf.Model("a ~ (1 | t)", table(6, 4)).sample(
            draws, 2, field_thin=field_thin, **options, **QUIET
        )

    short, doubled = sampled(1), sampled(shortfall, 1, checkpoint=tmp_path / "run")
    assert doubled._run.job.tuning.cost >= 2 * short._run.job.tuning.cost
    for name, before in short._run.draws.items():
        numbers = np.arange(0, 1000, 1 if before.shape[1] == 1000 else field_thin)
        kept = before[:, (numbers >= early) | (np.arange(len(numbers)) % 2 == 0)]
        after = doubled._run.draws[name]
        assert after.shape == before.shape
        np.testing.assert_array_equal(after[:, : kept.shape[1]], kept)
    resumed = sampled(1, draws=1010, checkpoint=tmp_path / "run")
    xr.testing.assert_equal(resumed.posterior, doubled.extend(10, progress=False).posterior)


@pytest.mark.parametrize(
    ("shortfall", "cost", "expected"),
    [
        (1.0, 1e3, None),
        (1.5, 1e3, (Remedy.DOUBLE, 2)),
        (3.0, 1e3, (Remedy.RESTART, 2)),
        (9.0, 3e4, (Remedy.DOUBLE, 2)),
        (1.5, 1e5, (Remedy.DOUBLE, 2)),
        (50.0, 3e4, None),
        (1.5, 1e6, None),
    ],
)
def test_the_remedy_depends_on_the_shortfall_and_the_cost(shortfall, cost, expected):
    found = _stopping.remedy_for(shortfall, Tuning((), None, np.zeros(1), cost=cost), chains=4)
    assert (found and (found[0], found[1].sweeps_per_draw)) == expected


def test_remedies_come_to_an_end_even_without_a_hop():
    tuning = Tuning((Move(0, 1, None, 0.0, 0.0),), None, np.zeros(1), cost=1e3)
    while found := _stopping.remedy_for(1.5, tuning, chains=4):
        assert found[1].cost * found[1].sweeps_per_draw >= 2 * tuning.cost * tuning.sweeps_per_draw
        tuning = found[1]
    assert tuning.sweeps_per_draw > 1


def test_each_weak_field_gets_a_hop_and_a_checkpoint_keeps_them(monkeypatch, tmp_path):
    def sampled(draws, **options):
        field = cf.Nested(cf.Separable(cf.Exponential()), shared=False)
        model = cf.Model(
            "a ~ 1", table(9, 2), field=field, location=["east", "north"], time="t", varying="1 + x"
        )
        return model.sample(draws, 1, warmup=2, **options, **QUIET)

    monkeypatch.setattr(_warm_up, "LARGEST_MAP", 0)
    # These hops are accepted 0.2 to 0.5 of the time, so at the usual cut chance decides which are kept.
    monkeypatch.setattr(_path_tuning, "_LEAST_HOP_ACCEPTANCE", 1.0)
    assert all(hop.ridge is not None for hop in sampled(5)._run.job.tuning.hops)
    monkeypatch.setattr(_path_tuning, "_LEAST_HOP_ACCEPTANCE", 0.02)
    first = sampled(5, checkpoint=tmp_path / "run")
    assert [hop.index.tolist() for hop in first._run.job.tuning.hops][:2] == [[0, 1, 2, 3], [4, 5, 6, 7]]
    resumed = sampled(20, checkpoint=tmp_path / "run")
    xr.testing.assert_equal(resumed.posterior, first.extend(15, progress=False).posterior)


def bent_tail(x, width=0.1):
    """x₀ is the log of a gamma variable, x₁ follows its square closely, and x₂ is standard normal."""
    gap = (x[1] - x[0] ** 2) / width
    value = 2 * (x[0] - np.exp(x[0])) - (gap**2 + x[2] ** 2) / 2
    return value, lambda: np.array([2 * (1 - np.exp(x[0])) + 2 * gap * x[0] / width, -gap / width, -x[2]])


def test_a_bent_tail_is_traced_and_its_hop_crosses_it(rng):
    (hop,) = ridge_hops(bent_tail, Mode(np.zeros(3), np.diag([0.5, 0.01, 1]), 0.0), [0, 2])
    assert hop.index.tolist() == [0] and hop.ridge[0, 0] < -5
    np.testing.assert_allclose(hop.ridge[:, 1], hop.ridge[:, 0] ** 2, atol=0.05)
    x, draws = hop.ridge[1], []
    for _ in range(4000):
        moved, correction = hop.propose(x, rng)
        if bent_tail(moved)[0] - bent_tail(x)[0] + correction > -rng.standard_exponential():
            x = moved
        x = np.array([x[0], rng.normal(x[0] ** 2, 0.1), x[2]])
        draws.append(x[0])
    assert_mean(np.array(draws)[None], special.digamma(2) - np.log(2))


def test_a_tail_that_the_proposal_misses_gets_a_hop_that_rests_in_the_bulk(rng):
    density, mode = partial(bent_tail, width=1), Mode(np.zeros(3), np.diag([0.5, 1, 1]), 0.0)
    hop, *others = escape_hops(density, mode, Proposal.gaussian(mode.u, mode.covariance))
    assert hop.index.tolist() == [0] and all(other.index[0] != 2 for other in others)
    assert np.mean([hop.propose(mode.u, rng) is None for _ in range(500)]) > 0.8
    far = np.array([-4.0, 16.0, 0.0])
    proposed = (hop.propose(far, rng) for _ in range(500))
    log_ratios = [density(u)[0] - density(far)[0] + correction for u, correction in proposed]
    assert np.exp(np.minimum(log_ratios, 0)).mean() > 0.2


@pytest.mark.parametrize(
    "field", [cf.LMC(cf.Exponential(), rank=1), cf.Factors(cf.CAR(GRAPH), rank=1)], ids=["sites", "areas"]
)
def test_intercepts_give_way_to_new_loadings(field, rng):
    data = table(8).assign(a=rng.normal(size=8), b=rng.normal(size=8))
    location = "area" if isinstance(field, cf.Factors) else ["east", "north"]
    model = cf.Model(
        ["a ~ 1", "b ~ 1"], data, field=field, location=location, priors={"beta": cf.priors.Flat()}
    )
    solver = model._compiled.recorder.unfolded().solver
    solver = solver if isinstance(solver, LatentSolver) else ProcessSolver(solver.problem)
    problem, origin = solver.problem, solver.problem.parameters.starts()[0]
    target, w = JointTarget(solver, None, origin, True), rng.standard_normal(solver.size + 2)

    def mean_predictors(u):
        _, theta, _, _, stretched = target.evaluate(u, w)
        x = target.draw(Point(u, w, 0.0, theta, x=stretched), rng)
        eta = problem.observation_matrix @ (solver.projection(theta) @ x[:-2])
        return np.bincount(problem.outcome, eta + problem.coefficients.design @ x[-2:])

    np.testing.assert_allclose(
        mean_predictors(origin + rng.normal(0, 0.3, len(origin))), mean_predictors(origin)
    )


def test_a_checkpoint_keeps_a_ridge(tmp_path):
    hop = Hop(np.array([1]), np.arange(5.0)[:, None], np.arange(6.0).reshape(3, 2), np.array([1.0, 3.0]))
    checkpoint = Checkpoint(tmp_path / "run")
    checkpoint.begin({}, Tuning((), None, np.zeros(2), hops=(hop, replace(hop, ridge=None, bulk=None))))
    first, second = checkpoint.setup()[1].hops
    assert np.array_equal(first.ridge, hop.ridge) and second.ridge is None
    assert np.array_equal(first.bulk, hop.bulk) and second.bulk is None


def test_a_slow_run_teaches_a_hop_for_its_trap(rng):
    model = cf.Model(
        "a ~ (1 | t)", table(6, 4), field=cf.Separable(cf.Matern(nu=None)), location=["east", "north"]
    )
    space = model._compiled.problem.parameters
    u = rng.standard_normal((4, 500, space.size))
    u[0, 100:200, [0, 3]] = 4 + rng.normal(0, 0.1, (2, 100))
    named = [space.named(space.constrain(each)[0]) for each in u.reshape(2000, -1)]
    draws = {name: np.array([each[name] for each in named]) for name in space.estimated}
    draws = {name: each.reshape(4, 500, *each.shape[1:]) for name, each in draws.items()}
    hop = hop_from_draws(space, draws | {"beta": u[..., :1]}, rng)
    assert space.size > len(hop.index) and {0, 3} <= {*hop.index}
    proposed = np.array([hop.propose(u[0, 0], rng)[0] for _ in range(2000)])
    assert 0.02 < (proposed[:, [0, 3]] > 3).all(axis=1).mean() < 0.08


def test_quadratics_that_were_trusted_wrongly_are_tuned_afresh(monkeypatch, tmp_path):
    def warm_up(*arguments, wary=False):
        asked.append(wary)
        tuning = _warm_up.warm_up(*arguments, wary=wary)
        assert tuning.trusting != wary
        return tuning

    asked, data = [], {"g": range(12), "y": np.random.default_rng(0).poisson(np.geomspace(20, 200, 12))}
    model, options = cf.Model("y ~ (1 | g)", data, family="poisson"), {"chains": 2, **QUIET}
    monkeypatch.setattr(_run, "warm_up", warm_up)
    # The first remedy, a hop, is to fail.
    monkeypatch.setattr(_stopping.Standing, "slowness", lambda self: 1 if any(asked) else 3)
    fit = model.sample(checkpoint=tmp_path / "run", **options)
    assert fit.summary()["ess_bulk"].min() >= 200
    xr.testing.assert_equal(fit.posterior, model.sample(checkpoint=tmp_path / "run", **options).posterior)
    assert asked == [False, True]


@pytest.mark.parametrize("joint", [False, True])
def test_paths_give_the_same_draws_in_segments_and_from_a_checkpoint(joint, tmp_path, monkeypatch):
    monkeypatch.setattr(_warm_up, "joint_cost", lambda solver: 0 if joint else 1e9)
    whole = diseases().sample(30, 2, warmup=5, **QUIET)
    assert whole._run.job.tuning.dynamics.joint == joint
    monkeypatch.setattr(_chain, "_SEGMENT_SECONDS", 0)
    monkeypatch.setattr(_chain, "_SEGMENT_SWEEPS", 4)
    for draws in 10, 30:
        fit = diseases().sample(draws, 2, warmup=5, checkpoint=tmp_path / "run", **QUIET)
    xr.testing.assert_equal(fit.posterior, whole.posterior)


def test_a_second_mode_is_reported_and_gets_its_share(tmp_path):
    def log_prior(variance):
        t = np.log(variance)
        return np.logaddexp(-8 * (t + 1.5) ** 2, -8 * (t - 1.5) ** 2) - t

    y = np.array([0.9, -0.8, 1.0, -0.7])
    model = cf.Model("y ~ 0", {"y": y}, noise=Custom(log_prior, 0))
    for draws in 10, 500:
        with pytest.warns(cf.ConvergenceWarning, match="found 2 separate modes"):
            fit = model.sample(draws, checkpoint=tmp_path / "run", **QUIET)
    grid = np.exp(np.linspace(-4, 4, 400))
    mass = special.softmax([log_prior(v) + np.log(v) + stats.norm.logpdf(y, 0, v**0.5).sum() for v in grid])
    share = mass[grid > 1].sum()
    assert 0.1 < share < 0.9
    assert_mean(1.0 * (fit.posterior["noise"].values > 1), share)


def test_autocorrelation_times_are_those_of_an_autoregression(rng):
    series = np.column_stack(
        [signal.lfilter([1], [1, -rho], rng.standard_normal(40_000)) for rho in (0, 0.5, 0.8)]
    )
    # Their standard errors are 2%, 3% and 5%.
    np.testing.assert_allclose(autocorrelation_times(series)[0], [1, 3, 9], rtol=0.2)


def test_an_orthant_s_levels_are_inverted_and_have_its_density(rng):
    half, signs = rng.standard_normal((5, 9)), np.array([1.0, -1, 1, 1, -1])
    orthant = Orthant(half @ half.T, 5 * rng.standard_normal(5), signs)

    def discrepancy(y):
        levels, log_density = orthant.levels(y)
        np.testing.assert_allclose(orthant.at_levels(levels), y, rtol=1e-7)
        slopes = [(orthant.levels(y + 1e-6 * unit)[0] - levels) @ unit / 1e-6 for unit in np.eye(5)]
        return np.log(np.abs(slopes)).sum() + levels.sum() - log_density

    first, second = (orthant.sweep(signs, 500, rng) for _ in range(2))
    assert discrepancy(first) == pytest.approx(discrepancy(second), abs=1e-3)


def test_one_chain_is_not_run_again_for_an_r_hat_that_chance_explains():
    assert _stopping.Standing(400, 300, 1.02, chains=1).slowness() < 1
    assert _stopping.Standing(1600, 1200, 1.02, chains=4).slowness() == pytest.approx(2)
    assert _stopping.Standing(50, 300, 1.0, chains=1).slowness() == pytest.approx(2)
