"""The papers' rarer models recover their parameters with default settings, predict, and are saved."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cofield as cf
from cofield.priors import Gamma, Normal, Uniform

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("error::cofield.ConvergenceWarning")]

T, RHO = np.array([[1.0, -0.6], [-0.6, 2.0]]), np.array([[0.75, 0.2], [0.2, 0.35]])
GRAPH, SHORT, SMOOTH = cf.Graph.lattice(12, 12), cf.Exponential(8.0), cf.Matern(3.0, 1.5)
DRIFTING = cf.Gneiting(SMOOTH, time_decay=0.2, power=1.0, interaction=0.5, delta=0.2)
TURNED = [cf.Process(cf.Exponential(3.0, anisotropy=cf.Anisotropy(a, 0.2)), 2.0) for a in (0, np.pi / 2)]


def g(x, theta):
    return 1 + theta * x**2


def turning(sites, theta):
    return theta * sites[:, 0]


def leaning(sites, theta):
    return np.exp(theta * sites[:, 1])


#: The field, the truth, the numbers of sites and of times, and the number of outcomes.
CASES = {
    "Mardia": (cf.MardiaMCAR(GRAPH), {"Sigma": T, "rho": RHO}, 144, 3, 2),
    "upper root": (
        cf.CoregionalizedMCAR(GRAPH, structure="diagonal", root="upper"),
        {"Sigma": T, "B": [0.95, 0.3]},
        *(144, 3, 2),
    ),
    "upper root with a full B": (
        cf.CoregionalizedMCAR(GRAPH, root="upper"),
        {"Sigma": T, "B": RHO},
        *(144, 3, 2),
    ),
    "signed delay": (
        cf.Delay(cf.Matern(nu=1.5), amplitude=None),
        {"decay": 8.0, "variance": 1.0, "shift": [0.1, -0.05], "amplitude": -1.5},
        *(60, 1, 2),
    ),
    "bivariate Matern": (
        cf.BivariateMatern([None] * 3, nu=[0.5, 1.5]),
        {"decay": [4.0, 12.0, 8.0], "variance": [1.0, 2.0], "rho_per_bound": -0.8},
        *(70, 1, 2),
    ),
    "entries of A": (
        cf.VaryingLoadings([SHORT, SHORT], [[None, 0], [None, None]], surfaces=[["x", 1], [1, 1]]),
        {"A": [[1.5, 0], [-0.8, 0.6]]},
        *(70, 1, 2),
    ),
    "loadings with parameters": (
        cf.VaryingLoadings([SHORT, SHORT], [[leaning, 0], [None, 1]], theta=Normal(0, 1)),
        {"theta": 1.0},
        *(70, 1, 2),
    ),
    "estimated g": (
        cf.VaryingVariance(cf.Process(cf.Exponential(), 0.3), "x", g=g, theta=Gamma(1, 0.2)),
        {"decay": 5.0, "theta": 3.0},
        *(100, 1, 1),
    ),
    "nonstationary": (
        cf.Process(cf.Nonstationary(cf.Matern(nu=1.5), "x", turning, 0.4, psi=None, theta=Uniform(0, 3))),
        {"decay": 6.0, "psi": 0.7, "theta": 1.5, "variance": 1.0},
        *(90, 1, 1),
    ),
    "convolution with its variance free": (
        cf.KernelConvolution(cf.Gaussian(), stretch="x", psi=Normal(0, 1), normalise=False),
        {"decay": 10.0, "psi": 0.7, "T": [[60.0]]},
        *(100, 1, 1),
    ),
    "convolution with turning kernels": (
        cf.KernelConvolution(cf.Nonstationary(cf.Gaussian(), angle=turning, theta=Uniform(0, 3))),
        {"decay": 6.0, "ratio": 0.4, "theta": 1.5, "T": [[1.0]]},
        *(100, 1, 1),
    ),
    "LMC of nonstationary processes": (
        cf.LMC([cf.Nonstationary(cf.Matern(nu=1.5), "x", psi=None)] * 2),
        {"decay": [10.0, 6.0], "psi": [0.8, -0.6], "T": T},
        *(70, 1, 2),
    ),
    "LMC of non-separable processes": (
        cf.LMC([cf.Gneiting(), cf.CressieHuang()]),
        {"decay": [4.0, 3.0], "time_decay": [0.6, 0.4], "power": [1.0, 1.5], "interaction": 0.8, "T": T},
        *(12, 6, 2),
    ),
    "Gneiting": (
        cf.Process(cf.Gneiting(power=1.0, delta=0.2)),
        {"decay": 4.0, "time_decay": 0.6, "interaction": 0.8, "variance": 1.0},
        *(15, 10, 1),
    ),
    "Cressie and Huang": (
        cf.Process(cf.CressieHuang()),
        {"decay": 3.0, "time_decay": 0.4, "power": 1.5, "variance": 1.0},
        *(15, 10, 1),
    ),
    "product-sum": (
        cf.ProductSum(cf.Exponential(), cf.AR1()),
        {"decay": 4.0, "rho": 0.6, "T": [[1.0]], "T_space": [[0.5]], "T_time": [[0.5]]},
        *(15, 10, 1),
    ),
    "log-Gaussian variance": (
        cf.LogGaussianVariance(cf.Process(cf.Exponential())),
        {"process.decay": 8.0, "variance": 1.0, "spread": 1.5, "latent.decay": 5.0},
        *(80, 1, 1),
    ),
    "smooth g": (
        cf.LogGaussianVariance(cf.Process(SHORT), covariate="x", latent=cf.Matern(1.5, 1.5)),
        {"variance": 1.0, "spread": 1.5},
        *(80, 1, 1),
    ),
    "Gaussian loadings": (
        cf.GaussianLoadings([SHORT, SHORT], latent=SMOOTH),
        {"A": [[1.5, 0], [-0.8, 1.2]], "spread": [0.3, 0.5]},
        *(50, 1, 2),
    ),
    "loadings in space and time": (
        cf.GaussianLoadings(cf.Separable(SHORT, np.eye(2)) * cf.AR1(0.3), latent=DRIFTING),
        {"A": [[1.5, 0], [-0.8, 1.2]], "spread": [0.3, 0.5]},
        *(8, 6, 2),
    ),
    "softmax mixture": (cf.SoftmaxMixture(TURNED, latent=SMOOTH), {"spread": 1.5}, 80, 1, 1),
    "Wishart in time": (
        cf.SpatialWishart(cf.Separable(SHORT, np.eye(2)) * cf.AR1(0.3), df=10, latent=cf.AR1()),
        {"scale": 7 * T, "latent.rho": 0.7},
        *(8, 6, 2),
    ),
}
OWN_FUNCTIONS = {
    "estimated g": {"g": g},
    "loadings with parameters": {"surfaces": leaning},
    "nonstationary": {"angle": turning},
    "convolution with turning kernels": {"angle": turning},
}


def build(field, data, p):
    where = {"location": "area" if field.supported_on().graph else ["east", "north"]}
    where |= {"time": "t"} if "time" in field.supported_on().axes else {}
    return cf.Model([f"{name} ~ 1" for name in "ab"[:p]], data, field=field, **where)


def prior_shares(fit, names, rng):
    """How much of each free number's prior lies within its posterior's 80% interval."""
    beta = np.zeros(fit.posterior["beta"].shape[2:])
    prior = [fit.model.simulate({"beta": beta}, seed=rng).parameters for _ in range(400)]
    for name in sorted(names):
        low, high = np.quantile(fit.posterior[name], [0.1, 0.9], axis=(0, 1))
        draws = np.array([each[name] for each in prior])
        yield from ((low < draws) & (draws < high)).mean(axis=0)[low < high].ravel()


@pytest.mark.parametrize("name", CASES)
def test_a_default_fit(name, rng, tmp_path):
    field, truth, sites, times, p = CASES[name]
    data = pd.DataFrame(np.tile(rng.random((sites, 2)), (times, 1)), columns=["east", "north"])
    data = data.assign(t=np.arange(times).repeat(sites), area=np.tile(np.arange(sites), times))
    data = data.assign(
        x=np.exp(2 * data.north - 1), a=rng.normal(size=len(data)), b=rng.normal(size=len(data))
    )
    truth = truth | {"beta": np.ones(p), "noise": 0.1 if p == 1 else [0.1] * p}
    data = build(field, data, p).simulate(truth, seed=rng).data
    held = data.area % 10 == 0 if times == 1 else (data.area == 0) | (data.t == times - 1)
    fit = build(field, data[~held], p).sample(seed=rng, progress=False)
    print(fit)
    fit.summary()
    assert len(fit.report()) >= len(truth)
    for key, value in truth.items():
        low, high = np.quantile(fit.posterior[key], [0.001, 0.999], axis=(0, 1))
        assert (low <= value).all() and (value <= high).all(), key
    # An 80% interval that owed nothing to the data would hold 80% of the prior, give or take 2%.
    assert min(prior_shares(fit, truth.keys() - {"beta", "noise"}, rng)) < 0.72

    prediction, y = fit.predict(data[held], draws=200), data.loc[held, [*"ab"[:p]]]
    assert (abs(prediction.mean - y) < 4.5 * prediction.sd).all(axis=None)
    fit.save(tmp_path / "fit.nc")
    for copy in cf.load(tmp_path / "fit.nc", **OWN_FUNCTIONS.get(name, {})), pickle.loads(pickle.dumps(fit)):
        assert_allclose(copy.predict(data[held], draws=200).mean, prediction.mean)
    if name == "Mardia":
        R, Sigma = fit.dependence().values, fit.posterior["Sigma"].values
        assert_allclose(R @ Sigma, Sigma @ R.mT, atol=1e-10)
    if name == "softmax mixture":
        assert_allclose(fit.loadings().sum("process"), 2**0.5)
