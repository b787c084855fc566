"""Student-t responses, sampled as Gaussian ones with random precisions."""

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats
from scipy.spatial.distance import cdist

import cofield as cf
from cofield.inference.mcmc._scale_mixture import suits_scale_mixture
from cofield.inference.mcmc._target import Target
from cofield.priors import Gamma
from gaussian_cases import GRAPH, table
from monte_carlo import assert_mean

SITES = ["east", "north"]


def solver_of(model):
    return model._compiled.recorder.unfolded().solver


def test_the_density_given_the_scores_is_a_dense_gaussian_s(rng):
    data = table(9)
    model = cf.Model(
        "a ~ 0 + offset(x)", data, field=cf.Process(cf.Exponential()), location=SITES, family="student_t"
    )
    target, problem = Target.of(solver_of(model), None), model._compiled.problem
    scores, rows = rng.standard_normal(9), [data["a"].tolist().index(y) for y in problem.y]
    point, data = target.at(rng.normal(0, 0.5, 4), scores), data.iloc[rows]
    named = target.space.named(point.theta.values)
    precisions = stats.chi2.ppf(stats.norm.cdf(scores), named["df"]) / named["df"] / named["scale"] ** 2
    covariance = named["variance"] * np.exp(-named["decay"] * cdist(data[SITES], data[SITES]))
    expected = stats.multivariate_normal.logpdf(data["a"], data["x"], covariance + np.diag(1 / precisions))
    assert point.log_density - point.log_prior == pytest.approx(expected)


@pytest.mark.parametrize("options", [{}, {"family": ["gaussian", "student_t"]}, {"priors": {"df": 4}}])
@pytest.mark.parametrize(
    ("field", "location"),
    [(cf.LMC(cf.Exponential()), SITES), (cf.MCAR(GRAPH), "area"), (cf.BYM2(GRAPH), "area")],
    ids=["sites", "areas", "constrained"],
)
def test_the_gradient_given_the_scores_matches_differences(field, location, options, rng):
    options = {"field": field, "location": location, "family": "student_t"} | options
    solver = solver_of(cf.Model(["a ~ x", "b ~ 1"], table(8), **options))
    assert suits_scale_mixture(solver)
    target, scores = Target.of(solver, None), rng.standard_normal(len(solver.responses.y))
    u = target.space.starts()[0] + rng.normal(0, 0.3, target.space.size)
    rises = [
        target.at(u + step, scores).log_density - target.at(u - step, scores).log_density
        for step in 1e-5 * np.eye(len(u))
    ]
    np.testing.assert_allclose(
        target.slope(target.at(u, scores)), np.array(rises) / 2e-5, rtol=1e-5, atol=1e-6
    )


@pytest.mark.parametrize(
    "options", [{"weights": "w"}, {"family": ["student_t", "lognormal"]}], ids=["weights", "another family"]
)
def test_other_likelihoods_keep_their_quadratics(options):
    data = table(8).assign(w=np.tile([0.5, 1.5], 4), b=np.arange(1.0, 9))
    options = {"field": cf.MCAR(GRAPH), "location": "area", "family": "student_t"} | options
    assert not suits_scale_mixture(solver_of(cf.Model(["a ~ 1", "b ~ 1"], data, **options)))


def test_the_posterior_matches_quadrature_and_a_checkpoint_resumes_it(tmp_path):
    y, priors = np.array([0.3, -1.1, 0.8, 6.0, -0.2, 0.5]), {"scale": Gamma(3, 4), "df": Gamma(4, 1)}
    field = cf.Unstructured(cf.Graph(np.eye(6, k=1) + np.eye(6, k=-1)), tau=1)
    model = cf.Model(
        "y ~ 0", {"y": y, "i": range(6)}, field=field, location="i", family="student_t", priors=priors
    )
    options = {"seed": 3, "progress": False, "chains": 2}
    first = model.sample(20, checkpoint=tmp_path / "run", **options)
    assert first._run.job.tuning.expansion is None
    resumed = model.sample(900, checkpoint=tmp_path / "run", **options)
    xr.testing.assert_equal(
        resumed.posterior.isel(draw=slice(40)), first.extend(20, progress=False).posterior
    )
    scale, df = np.meshgrid(np.linspace(0.02, 5, 80), np.linspace(0.1, 18, 60))
    effects, logs = np.linspace(-7, 7, 700), stats.gamma.logpdf(scale, 3, 0, 0.25) + stats.gamma.logpdf(df, 4)
    for each in y:
        logs += np.log(
            stats.t.pdf(each - effects, df[..., None], 0, scale[..., None]) @ stats.norm.pdf(effects)
        )
    for name, grid in ("scale", scale), ("df", df):
        assert_mean(resumed.posterior[name].values, (special.softmax(logs) * grid).sum(), what=name)
