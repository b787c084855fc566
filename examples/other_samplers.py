"""One Poisson CAR model under scipy.optimize, emcee, nutpie, PyMC, NumPyro and BlackJAX.

    python examples/other_samplers.py [name ...]

Each function returns draws of ρ, τ and β, with chains along the first axis. One whose package is missing is
skipped.
"""

import sys

import numpy as np
import pandas as pd
from scipy import optimize

import cofield as cf

GRAPH = cf.Graph.lattice(4, 5)
COUNTS = np.random.default_rng(1).poisson(np.exp(3 + cf.CAR(GRAPH, 0.8, 1.0).sample(rng=2)[:, 0]))
NAMES = "rho", "tau", "beta"


def model():
    field = cf.CAR(GRAPH, rho=cf.priors.Uniform(0, 0.95), tau=cf.priors.Gamma(2, 2))
    data, priors = pd.DataFrame({"id": GRAPH.ids, "y": COUNTS}), {"beta": cf.priors.Normal(3, 1)}
    return cf.Model("y ~ 1", data, field=field, location="id", family="poisson", priors=priors)


def with_cofield(draws=1000):
    return model().sample(draws, seed=1, progress=False).posterior


# These three take the whole model, as a function of one vector.


def with_scipy():
    """The mode in the unconstrained coordinates."""
    density = model().log_density()

    def loss(u):
        value, gradient = density.logpdf_and_grad(u)
        return -value, -gradient

    return density.constrain(optimize.minimize(loss, density.initial_point(), jac=True).x)


def with_emcee(draws=3000):
    import emcee

    density = model().log_density()
    starts = np.array([density.initial_point(seed) for seed in range(2 * density.size + 2)])
    sampler = emcee.EnsembleSampler(*starts.shape, density, moves=emcee.moves.DEMove())
    sampler.run_mcmc(emcee.State(starts, random_state=np.random.RandomState(1).get_state()), draws)
    return density.constrain(sampler.get_chain(discard=draws // 2, thin=10).swapaxes(0, 1))


def with_nutpie(draws=1000):
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    density = model().log_density()
    compiled = from_pyfunc(
        density.size,
        lambda: density.logpdf_and_grad,
        lambda *seeds: lambda u: {"u": u},
        [np.dtype(float)],
        [(density.size,)],
        ["u"],
        make_initial_point_fn=density.initial_point,
    )
    trace = nutpie.sample(compiled, draws=draws, tune=300, chains=1, seed=1, progress_bar=False)
    return density.constrain(trace.posterior["u"].values)


# These three take only the field, and state the rest of the model themselves.


def with_pymc(draws=1000, nuts_sampler="pymc"):
    import pymc as pm

    from cofield.interop.pymc import Field

    with pm.Model():
        phi = Field("phi", cf.CAR(GRAPH), rho=pm.Uniform("rho", 0, 0.95), tau=pm.Gamma("tau", 2, 2))
        pm.Poisson("y", pm.math.exp(pm.Normal("beta", 3, 1) + phi), observed=COUNTS)
        options = {"tune": 300, "chains": 1, "random_seed": 1, "progressbar": False}
        return pm.sample(draws, nuts_sampler=nuts_sampler, **options).posterior


def with_numpyro(draws=1000):
    import jax
    import numpyro
    import numpyro.distributions as dist

    from cofield.interop.jax import Field

    def counts():
        rho, tau = numpyro.sample("rho", dist.Uniform(0, 0.95)), numpyro.sample("tau", dist.Gamma(2, 2))
        phi = numpyro.sample("phi", Field(cf.CAR(GRAPH), rho=rho, tau=tau))
        beta = numpyro.sample("beta", dist.Normal(3, 1))
        numpyro.sample("y", dist.Poisson(jax.numpy.exp(beta + phi)), obs=COUNTS)

    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(counts), num_warmup=300, num_samples=draws, progress_bar=False
    )
    mcmc.run(jax.random.key(1))
    return mcmc.get_samples(group_by_chain=True)


def with_blackjax(draws=1000):
    import blackjax
    import jax
    import jax.numpy as jnp

    from cofield.interop.jax import logpdf

    field = cf.CAR(GRAPH)

    def natural(u):
        return {"rho": 0.95 * jax.nn.sigmoid(u["rho"]), "tau": jnp.exp(u["tau"]), "beta": u["beta"]}

    def log_density(u):
        at, eta = natural(u), u["beta"] + u["phi"]
        priors = (
            jnp.log(at["rho"] * (0.95 - at["rho"])) + 2 * (u["tau"] - at["tau"]) - (u["beta"] - 3) ** 2 / 2
        )
        return (
            priors
            + logpdf(field, u["phi"], rho=at["rho"], tau=at["tau"])
            + (COUNTS * eta - jnp.exp(eta)).sum()
        )

    start = {"rho": 0.0, "tau": 0.0, "beta": 3.0, "phi": jnp.zeros(GRAPH.n)}
    warm_up, rest = jax.random.split(jax.random.key(1))
    (state, tuned), _ = blackjax.window_adaptation(blackjax.nuts, log_density).run(warm_up, start, 300)
    step = blackjax.nuts(log_density, **tuned).step
    _, states = jax.lax.scan(
        lambda state, key: (step(key, state)[0],) * 2, state, jax.random.split(rest, draws)
    )
    return {name: values[None] for name, values in natural(states.position).items()}


if __name__ == "__main__":
    for name in sys.argv[1:] or ["cofield", "scipy", "emcee", "nutpie", "pymc", "numpyro", "blackjax"]:
        try:
            result = globals()[f"with_{name}"]()
        except ImportError as error:
            print(f"{name:9} skipped: {error}")
        else:
            print(f"{name:9}", *(f"{key} {np.mean(np.asarray(result[key])):.3f}" for key in NAMES))
