"""Other samplers agree with `Model.sample`, and with a published run of NUTS."""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats

import cofield as cf

EXAMPLES = Path(__file__).parents[2] / "examples"
pytestmark = pytest.mark.filterwarnings("error:Numba will use object mode")


def assert_same_quantiles(draws, quantiles, reference_size):
    """The draws fall below each of the reference's quantiles as often as they should."""
    draws = np.asarray(draws).reshape(np.shape(draws)[:2])
    for probability, quantile in quantiles.items():
        size = array_stats.ess(draws, chain_axis=0, draw_axis=1, method="quantile", prob=probability)
        error = np.sqrt(probability * (1 - probability) * (1 / size + 1 / reference_size))
        assert size > 30
        assert abs(np.mean(draws < quantile) - probability) < 4.5 * error


def assert_agree(draws, posterior, names):
    for name in names:
        reference = posterior[name].values.reshape(posterior[name].shape[:2])
        quantiles = {level: np.quantile(reference, level) for level in (0.2, 0.5, 0.8)}
        assert_same_quantiles(draws[name], quantiles, array_stats.ess(reference, chain_axis=0, draw_axis=1))


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(EXAMPLES / "other_samplers.py")


@pytest.fixture(scope="module")
def posterior(example):
    return example["with_cofield"](500)


def test_own_gibbs_sampler(rng):
    example = runpy.run_path(EXAMPLES / "own_gibbs_sampler.py")
    graph, y = example["simulate"](rng)
    chain = example["gibbs"](graph, y, 1500, rng)[100:]
    posterior = example["same_model"](graph, y).sample(500, seed=1, progress=False).posterior
    assert_agree({name: chain[name].to_numpy()[None] for name in chain}, posterior, list(chain))


def test_scipy_finds_a_mode(example):
    density = example["model"]().log_density()
    assert abs(density.logpdf_and_grad(density.unconstrain(example["with_scipy"]()))[1]).max() < 1e-3


@pytest.mark.parametrize(
    "package",
    [
        "nutpie",
        *(pytest.param(name, marks=pytest.mark.long) for name in ("emcee", "pymc", "numpyro", "blackjax")),
    ],
)
def test_sampler_agrees_with_ours(package, example, posterior):
    pytest.importorskip(package)
    assert_agree(example[f"with_{package}"](), posterior, example["NAMES"])


def test_emcee_on_a_gaussian_model(rng):
    emcee, example = pytest.importorskip("emcee"), runpy.run_path(EXAMPLES / "own_gibbs_sampler.py")
    model = example["same_model"](*example["simulate"](rng))
    density = model.log_density()
    starts = np.array([density.initial_point(seed) for seed in range(10)])
    sampler = emcee.EnsembleSampler(*starts.shape, density, moves=emcee.moves.DEMove())
    sampler.run_mcmc(emcee.State(starts, random_state=np.random.RandomState(1).get_state()), 600)
    draws = density.constrain(sampler.get_chain(discard=100).swapaxes(0, 1))
    assert_agree(draws, model.sample(500, seed=1, progress=False).posterior, list(draws))


def sids_in_pymc(graph, counts, expected):
    pm = pytest.importorskip("pymc")
    pytest.importorskip("nutpie")
    import pytensor.tensor as pt

    from cofield.interop.pymc import Field

    with pm.Model():
        # Bartlett's decomposition of Σ⁻¹ ~ Wishart(4, I / 0.2) is A Aᵀ / 0.2, with A = [[a, 0], [c, b]].
        squares, c = pm.ChiSquared("squares", np.array([4, 3])), pm.Normal("c")
        a, b = pt.sqrt(squares[0]), pt.sqrt(squares[1])
        inverse = pt.stack([1 / a, 0.0, -c / (a * b), 1 / b]).reshape((2, 2))
        Sigma = pm.Deterministic("Sigma", 0.2 * inverse.T @ inverse)
        phi = Field("phi", cf.MCAR(graph), rho=pm.Uniform("rho", 0, 1), Sigma=Sigma)
        risk = pm.Deterministic("risk", pt.exp(pm.Normal("beta", 0, 10, shape=2) + phi))
        pm.Poisson("y", expected * risk, observed=counts)
        return pm.sample(
            3000, tune=600, chains=1, nuts_sampler="nutpie", random_seed=1, progressbar=False
        ).posterior


def sids_in_numpyro(graph, counts, expected):
    numpyro = pytest.importorskip("numpyro")
    import jax
    import numpyro.distributions as dist

    from cofield.interop.jax import Field

    def model():
        Sigma = numpyro.sample("Sigma", dist.InverseWishart(4.0, 0.2 * np.eye(2)))
        phi = numpyro.sample(
            "phi", Field(cf.MCAR(graph), rho=numpyro.sample("rho", dist.Uniform(0, 1)), Sigma=Sigma)
        )
        risk = numpyro.deterministic(
            "risk", jax.numpy.exp(numpyro.sample("beta", dist.Normal(0, 10).expand([2])) + phi)
        )
        numpyro.sample("y", dist.Poisson(expected * risk), obs=counts)

    with jax.enable_x64():
        mcmc = numpyro.infer.MCMC(
            numpyro.infer.NUTS(model), num_warmup=500, num_samples=2000, progress_bar=False
        )
        mcmc.run(jax.random.key(1))
        return jax.device_get(mcmc.get_samples(group_by_chain=True))


@pytest.mark.long
@pytest.mark.parametrize("run", [sids_in_pymc, sids_in_numpyro])
def test_sids_matches_the_reference(run, shared):
    data = pd.read_csv(shared / "data/nc_sids/sids.csv")
    # The reference was run on libpysal's neighbours, which are neither of those beside the data.
    graph = cf.Graph.read(pytest.importorskip("libpysal").examples.get_path("sids2.gal"))
    assert graph.W.nnz == 2 * 231
    order = pd.Index(data.id).get_indexer(graph.ids.astype(int))
    counts, births = (data[[f"{stem}74", f"{stem}79"]].to_numpy()[order] for stem in ("sid", "bir"))
    draws = run(graph, counts, births * counts.sum(axis=0) / births.sum(axis=0))
    draws = {name: np.asarray(draws[name]) for name in ("beta", "rho", "Sigma", "risk")}
    draws["risk"] = draws["risk"][:, :, np.argsort(order)]
    for row in pd.read_csv(shared / "reference/nuts_sids_mcar/posterior.csv").itertuples():
        name, _, index = row.parameter.rstrip("]").partition("[")
        values = draws[name][(..., *map(int, index.split(",") if index else ()))]
        assert_same_quantiles(values, {0.025: row.q025, 0.5: row.q50, 0.975: row.q975}, row.ess_bulk)


def test_imports_are_light_and_a_missing_extra_gives_its_command():
    script = """
import sys, cofield, cofield.inference, cofield.interop
heavy = "pandas xarray pymc pytensor numba jax numpyro blackjax emcee nutpie".split()
assert not [name for name in heavy if name in sys.modules]
for name in "pymc", "jax":
    sys.modules[name] = None
    try:
        __import__(f"cofield.interop.{name}")
    except ImportError as error:
        print(error)
"""
    printed = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout
    assert 'pip install "cofield[pymc]"' in printed and 'pip install "cofield[jax]"' in printed
