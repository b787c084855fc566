"""A Gibbs sampler of your own for y = β + φ + error, with φ a CAR field, beside `Model.sample`."""

from functools import partial

import numpy as np
import pandas as pd

import cofield as cf
from cofield.inference import draw_field, prior_slice

PRIORS = {
    "beta": cf.priors.Normal(0, 2),
    "noise": cf.priors.InverseGamma(3, 1),
    "rho": cf.priors.Uniform(0, 1),
    "tau": cf.priors.Gamma(2, 4),
}


def gibbs(graph, y, draws, rng):
    field, beta, noise, rho, tau, chain = cf.CAR(graph), 0.0, 1.0, 0.5, 1.0, []

    def update(name, value, log_likelihood):
        return prior_slice(log_likelihood, value, PRIORS[name], rng)[0]

    def errors(beta, noise):
        return -np.sum(np.log(noise) + (y - beta - phi) ** 2 / noise) / 2

    def spatial(rho, tau):
        return field.at(rho=rho, tau=tau).logpdf(phi)

    for _ in range(draws):
        phi = draw_field(field.at(rho=rho, tau=tau), y - beta, 1 / noise, rng)
        beta = update("beta", beta, partial(errors, noise=noise))
        noise = update("noise", noise, partial(errors, beta))
        rho = update("rho", rho, partial(spatial, tau=tau))
        tau = update("tau", tau, partial(spatial, rho))
        chain.append((beta, noise, rho, tau))
    return pd.DataFrame(chain, columns=list(PRIORS))


def simulate(rng):
    graph = cf.Graph.lattice(5, 6)
    phi = cf.CAR(graph, rho=0.8, tau=0.5).sample(rng=rng)[:, 0]
    return graph, 1 + phi + rng.normal(0, 0.7, graph.n)


def same_model(graph, y):
    data = pd.DataFrame({"id": graph.ids, "y": y})
    return cf.Model("y ~ 1", data, field=cf.CAR(graph), location="id", priors=PRIORS)


if __name__ == "__main__":
    rng = np.random.default_rng(1)
    graph, y = simulate(rng)
    print(gibbs(graph, y, 2000, rng)[200:].agg(["mean", "std"]).T)
    print(same_model(graph, y).sample(seed=1).summary())
