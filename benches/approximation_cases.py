"""Models on which `approximate` is compared with `sample`, shared by the benchmark and the tests.

The data are real, but for the counts on Spain's municipalities.
"""

import numpy as np
import pandas as pd

import cofield as cf
from reference_models import disease_data, disease_map
from survey_models import cod_by_year


def glasgow(data):
    field = cf.Leroux(cf.Graph.read(data / "glasgow/glasgow.gal")) * cf.AR1()
    formula, table = (
        "observed ~ jsa + price + pm10 + offset(log(expected))",
        pd.read_csv(data / "glasgow/panel.csv"),
    )
    return cf.Model(formula, table, field=field, location="IZ", time="year", family="poisson")


def gambia(data):
    formula, table = (
        "pos ~ age + netuse + treated + green + (1 | village)",
        pd.read_csv(data / "gambia/children.csv"),
    )
    return cf.Model(
        formula, table, field=cf.Process(cf.Exponential()), location=["x", "y"], family="binomial"
    )


CASES = {
    "sids": lambda data: disease_map(*disease_data(data.parent, "sids")),
    "glasgow": glasgow,
    "gambia": gambia,
    "cod": cod_by_year,
    "spain": lambda data: disease_map(*disease_data(data.parent, "spain")),
}


def largest_gap(approximate, exact):
    """Between the medians of any parameter or value of a term, in the exact posterior's sds."""
    gaps = []
    for name, variable in exact.posterior.items():
        theirs, ours = (
            each.values.reshape(np.prod(each.shape[:2]), -1)
            for each in (variable, approximate.posterior[name])
        )
        moving = np.ptp(theirs, axis=0) > 0
        gaps.append(
            (
                np.abs(np.median(ours, axis=0) - np.median(theirs, axis=0))[moving]
                / theirs.std(axis=0)[moving]
            ).max()
        )
    return max(gaps)
