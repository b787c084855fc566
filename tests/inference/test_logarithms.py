"""The coordinates in which paths move a covariance matrix that the data tell well."""

import pickle

import numpy as np
import pytest
from scipy.linalg import logm

import cofield as cf
from cofield.inference.mcmc._logarithms import Logarithms, logarithm_tables
from cofield.priors import LKJ, HuangWand, InverseWishart, UnitVariance
from finite_differences import differences
from gaussian_cases import GRAPH, table

each_size = pytest.mark.parametrize("p", [2, 3, 7])
each_prior = pytest.mark.parametrize(
    "prior",
    [
        lambda p: InverseWishart(p + 2, np.geomspace(0.01, 30, p)),
        lambda p: HuangWand(2, np.geomspace(9, 0.1, p)),
    ],
    ids=["InverseWishart", "HuangWand"],
)


def space_of(p, prior, **options):
    """ρ comes first, then Σ."""
    data = table(8).assign(**{f"y{j}": np.arange(8) % (j + 2) for j in range(p)})
    formulas, field = [f"y{j} ~ 1" for j in range(p)], cf.MCAR(GRAPH, Sigma=prior, **options)
    return cf.Model(
        formulas, data, field=field, location="area", family="poisson"
    )._compiled.problem.parameters


def covariance(space, u):
    return space.named(space.constrain(u)[0])["Sigma"]


def logarithms(space, middle):
    (found,) = logarithm_tables(space, middle, np.ones(len(middle), bool))
    return Logarithms(found)


def typical(space, rng):
    return space.unconstrain(space.draw(rng))


@each_size
@each_prior
def test_they_are_the_logarithm_s_entries_and_lead_back(p, prior, rng):
    space = space_of(p, prior(p))
    middle, u = typical(space, rng), typical(space, rng)
    warp, units = (
        pickle.loads(pickle.dumps(logarithms(space, middle))),
        np.sqrt(covariance(space, middle).diagonal()),
    )
    expected = logm(covariance(space, u) / np.outer(units, units))
    v = warp.forward(u)
    np.testing.assert_allclose(v, [u[0], *expected.diagonal(), *expected[np.tril_indices(p, -1)]], atol=1e-9)
    np.testing.assert_allclose(warp.backward(v), u, atol=1e-9)


@each_size
@each_prior
@pytest.mark.parametrize("spread", [0, 1e-6, 0.5], ids="spread {}".format)
def test_a_density_and_its_gradient_are_carried_over_at_equal_eigenvalues_too(p, prior, spread, rng):
    space = space_of(p, prior(p))
    warp, steps = logarithms(space, centre := typical(space, rng)), np.full(space.size, 1e-5)

    def carried(v):
        u = warp.backward(v)
        gain, gradient = warp.carry(u, centre - u)
        return gain, gain - (u - centre) @ (u - centre) / 2, gradient

    v, other = rng.normal(0, [[spread], [0.5]], (2, space.size))
    np.testing.assert_allclose(carried(v)[2], differences(lambda v: carried(v)[1], v, steps), atol=1e-6)
    here, there = (differences(warp.backward, each, steps) for each in (v, other))
    np.testing.assert_allclose(here @ warp.jacobian(warp.backward(v)), np.eye(space.size), atol=1e-6)
    change = np.linalg.slogdet(here)[1] - np.linalg.slogdet(there)[1]
    assert carried(v)[0] - carried(other)[0] == pytest.approx(change, abs=1e-6)


@each_prior
@pytest.mark.parametrize("far", [1e3, -1e3, 1e300, np.inf, np.nan])
@pytest.mark.parametrize("entry", [1, 4])
def test_a_point_too_far_out_has_no_density(prior, far, entry):
    space = space_of(3, prior(3))
    v = np.where(np.arange(7) == entry, far, 0.1)
    assert space.constrain(logarithms(space, np.zeros(7)).backward(v))[1] == -np.inf


def test_only_a_whole_matrix_that_is_free_has_one():
    for prior in LKJ(2.0), UnitVariance(InverseWishart(5)):
        space = space_of(3, prior)
        assert not logarithm_tables(space, np.zeros(space.size), np.ones(space.size, bool))
    assert not logarithm_tables(space_of(3, HuangWand()), np.zeros(7), np.arange(7) != 2)


def test_a_discrete_parameter_before_the_matrix_is_not_counted():
    space = space_of(2, HuangWand(), rho=cf.priors.Discrete([0.2, 0.9]))
    assert logarithms(space, np.zeros(3)).forward(np.zeros(3)) == pytest.approx(np.zeros(3))


def test_many_diseases_are_tuned_to_use_it_and_resume_exactly(tmp_path, rng):
    graph = cf.Graph.lattice(8, 8)
    risks = np.exp(cf.MCAR(graph, rho=0.9, Sigma=0.2 + 0.2 * np.eye(6)).sample(rng=rng))
    data = {f"y{j}": counts for j, counts in enumerate(rng.poisson(50 * risks).T)}
    field = cf.MCAR(graph, Sigma=InverseWishart(8, 0.2))
    model = cf.Model(
        [f"{name} ~ 1" for name in data],
        data | {"id": graph.ids},
        field=field,
        location="id",
        family="poisson",
    )
    options = {"chains": 1, "seed": 1, "progress": False}
    whole = model.sample(30, **options)
    assert whole._run.job.tuning.dynamics.logarithms is not None
    model.sample(10, checkpoint=tmp_path / "run", **options)
    resumed = model.sample(30, checkpoint=tmp_path / "run", **options)
    np.testing.assert_array_equal(resumed.posterior["Sigma"], whole.posterior["Sigma"])
