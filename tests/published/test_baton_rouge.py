"""The largest static case of Gelfand and others (2003), on data simulated from its Table 4."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cofield as cf

pytestmark = pytest.mark.long

TERMS, FITTED, HELD_OUT = "age + living + other + bathrooms", 237, 200
CONTRIBUTIONS = [0.322, 0.046, 0.028, 0.045, 0.183]
CORRELATIONS = [-0.203, -0.186, 0.234, -0.583, 0.011, 0.077, 0.018, -0.839, -0.560, 0.232]


def build(data):
    field = cf.Separable(cf.Matern())
    return cf.Model(
        f"log_price ~ {TERMS}", data, varying=f"1 + {TERMS}", field=field, location=["east", "north"]
    )


def simulated(seed):
    rng, count = np.random.default_rng(seed), FITTED + HELD_OUT
    covariates = {
        "age": rng.gamma(2, 8, count),
        "living": rng.lognormal(0.6, 0.3, count),
        "other": rng.lognormal(-0.5, 0.35, count),
        "bathrooms": rng.choice([1.0, 2, 2, 2, 3], count),
    }
    data = pd.DataFrame(
        {
            "east": rng.uniform(0, 25, count),
            "north": rng.uniform(0, 25, count),
            **covariates,
            "log_price": np.nan,
        }
    )
    correlation = np.eye(5) / 2
    correlation[np.triu_indices(5, 1)] = CORRELATIONS
    # The table's entrywise medians are not quite a correlation matrix.
    values, vectors = np.linalg.eigh(correlation + correlation.T)
    sd = np.sqrt(CONTRIBUTIONS) / [1, *(column.mean() for column in covariates.values())]
    T = (vectors * values.clip(0.02)) @ vectors.T * np.outer(sd, sd)
    truth = {"T": T, "decay": 1.14, "nu": 1.47, "noise": 0.049, "beta": [9.917, -0.005, 0.341, 0.313, 0.292]}
    data = build(data).simulate(truth, rng).data
    return data[:FITTED], data[FITTED:]


def test_five_dependent_coefficients_converge_with_default_settings():
    summary = build(simulated(0)[0]).sample(seed=0, progress=False).summary()
    print(summary)
    assert summary["r_hat"].max() < 1.01


def test_hold_out_intervals_cover_at_their_nominal_rate():
    coverages = []
    for seed in range(1, 9):
        fitted, held_out = simulated(seed)
        fit = build(fitted).sample(300, 2, seed=seed, progress=False, thin=1)
        coverages.append(fit.criteria(held_out)["coverage"])
    print(coverages)
    assert stats.ttest_1samp(coverages, 0.95).pvalue > 0.001
