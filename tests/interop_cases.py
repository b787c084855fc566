"""Fields, matrices and dense answers shared by the PyMC and JAX tests."""

import numpy as np
import scipy.sparse as sp

import cofield as cf

GRAPH = cf.Graph.from_edges([(0, 1), (1, 2), (3, 4), (4, 5), (3, 5)], ids=range(7))
SITES, S = np.random.default_rng(1).random((7, 2)), np.array([[1.0, 0.4], [0.4, 0.6]])

#: A field and valid values of what it leaves out. The first value is not valid when multiplied by −9.
FIELDS = {
    "car": (cf.CAR(GRAPH), {"rho": 0.7, "tau": 2.0}),
    "intrinsic": (cf.MCAR(GRAPH, rho=1, islands="zero"), {"Sigma": S}),
    "diagonal": (cf.MCAR(GRAPH), {"rho": [0.3, 0.6], "Sigma": [1.0, 2.0]}),
    "gmcar": (cf.GMCAR(GRAPH), {"tau": [2.0, 3.0], "rho": 0.5, "eta": [0.8, 0.1]}),
    "bym2": (cf.BYM2(GRAPH), {"rho": 0.6, "tau": 2.0}),
    "points": (
        (cf.LMC([cf.Exponential(), cf.Matern(nu=1.5)]) + cf.Nugget()).on(SITES),
        {"decay": 3.0, "lmc.T": S, "nugget.T": S / 4},
    ),
}

PATTERN = sp.csr_array(sp.diags_array(GRAPH.degrees + 1.0) - 0.8 * GRAPH.W)


def dense(entries):
    matrix = sp.csr_array((entries, PATTERN.indices, PATTERN.indptr)).toarray()
    return (matrix + matrix.T) / 2


def case(name, rng):
    """The field, x and the parameters as arrays, and a direction in which to move each."""
    field, values = FIELDS[name]
    x = field.at(values).sample(rng=rng).squeeze()
    point = [x, *map(np.array, values.values())]
    steps = [rng.normal(size=each.shape) for each in point]
    steps[1:] = [step + step.T for step in steps[1:]]

    def logpdf(x, *parameters):
        return field.at(dict(zip(values, parameters, strict=True))).logpdf(x)

    return field, list(values), point, steps, logpdf


def assert_gradients(function, point, steps, gradients):
    """Along each argument's step, by central differences."""
    for j, (step, gradient) in enumerate(zip(steps, gradients, strict=True)):
        up, down = (function(*point[:j], point[j] + h * step, *point[j + 1 :]) for h in (1e-6, -1e-6))
        np.testing.assert_allclose(np.vdot(gradient, step), (up - down) / 2e-6, rtol=1e-5, atol=1e-6)


def assert_covariance(draws, covariance):
    flat, sd = np.reshape(draws, (len(draws), -1)), np.sqrt(covariance.diagonal())
    assert (
        abs(flat.T @ flat / len(flat) - covariance) <= 4.5 * np.sqrt(2 / len(flat)) * np.outer(sd, sd) + 1e-12
    ).all()
