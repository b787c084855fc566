"""The LKJ prior and its coordinates."""

import numpy as np
import pytest
from scipy import stats

import cofield as cf
from cofield import priors as P
from cofield.priors._access import matrix_coordinates

SDS = [P.HalfNormal(2), P.PCSd(1, 0.01), P.LogNormal(0, 0.5), P.Gamma(2, 1)]


@pytest.mark.parametrize("p", [1, 2, 4])
@pytest.mark.parametrize("df", [3.5, 9])
def test_a_wishart_is_lkj_with_chi_deviations(df, p, rng):
    prior = P.LKJ((df - p + 1) / 2, P.Power(P.Gamma(df / 2, 0.5), 0.5))
    twin = stats.wishart(df, np.eye(p))
    for value in twin.rvs(3, random_state=rng):
        assert prior.logpdf(value) == pytest.approx(twin.logpdf(value))
    drawn = np.array([prior.sample(p, rng) for _ in range(400)])
    theirs = twin.rvs(4000, random_state=rng).reshape(-1, p, p)
    for statistic in np.linalg.det, lambda x: x[:, -1, p // 2], lambda x: x[:, -1, 0]:
        assert stats.ks_2samp(statistic(drawn), statistic(theirs)).pvalue > 1e-3


@pytest.mark.parametrize(("sd", "fixed"), [(SDS, []), ([SDS[0], 1.5, SDS[1], 1], [2, 9]), (2, [0, 2, 5, 9])])
def test_coordinates_invert_and_have_the_density_and_its_gradient(sd, fixed, rng):
    prior = P.LKJ(0.7, sd)
    coordinates, weights = matrix_coordinates(prior, 4), rng.normal(size=(4, 4))
    u = rng.normal(0, 0.7, coordinates.size)
    value, density = coordinates.constrain(u)
    assert np.allclose(coordinates.unconstrain(value), u)
    pairs = [
        (coordinates.constrain(u + step), coordinates.constrain(u - step)) for step in 1e-6 * np.eye(len(u))
    ]
    moves, slopes = (np.array([(up[k] - down[k]) / 2e-6 for up, down in pairs]) for k in (0, 1))
    jacobian = np.delete(moves[:, *np.tril_indices(4)], fixed, axis=1)
    assert density == pytest.approx(prior.logpdf(value) + np.linalg.slogdet(jacobian)[1], abs=1e-6)
    assert coordinates.pull_back(u, weights) == pytest.approx(np.tensordot(moves, weights) + slopes, abs=1e-6)
    assert coordinates.constrain(np.full(len(u), 50.0))[1] == -np.inf


def test_deviations_that_are_left_out_are_scaled_to_the_data(rng):
    data = {"a": rng.normal(size=30), "b": 1000 * rng.normal(size=30), "g": np.arange(30) % 5}
    model = cf.Model(["a ~ 1", "b ~ 1"], data, field=cf.GroupEffect(P.LKJ(2)), location="g")
    assert "LKJ(eta=2, sd=HalfStudentT(df=3" in str(model)
    variances = [model.simulate(seed=seed).parameters["Sigma"].diagonal() for seed in range(21)]
    assert 200 < np.sqrt(np.median([b / a for a, b in variances])) < 5000


@pytest.mark.parametrize(
    "make",
    [
        lambda: P.LKJ(0),
        lambda: P.LKJ(P.Gamma(2, 1)),
        lambda: P.LKJ(1, [1, 0]),
        lambda: P.LKJ(1, []),
        lambda: P.LKJ(1, P.HuangWand()),
        lambda: P.LKJ().sample(2),
        lambda: P.LKJ(1, [1, 1]).sample(3),
    ],
)
def test_bad_arguments_are_refused(make):
    with pytest.raises(ValueError):
        make()
