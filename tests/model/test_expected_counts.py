"""Expected counts by indirect standardisation."""

import numpy as np
import pandas as pd
import pytest

import cofield as cf

# The young have 6 cases in 600, and the old 30 in 150.
DATA = pd.DataFrame(
    {
        "county": ["z", "a", "z", "a", "m", "m"],
        "age": ["young", "young", "old", "old", "old", "young"],
        "cases": [1, 5, 20, 10, 0, 0],
        "population": [100, 300, 100, 50, 0, 200],
    },
    index=list("uvwxyz"),
)


def test_each_stratum_has_its_overall_rate():
    found = cf.expected_counts(DATA, strata="age", by="county")
    expected = pd.Series([21.0, 13, 2], pd.Index(["z", "a", "m"], name="county"), name="expected")
    pd.testing.assert_series_equal(found, expected, check_index_type=False)
    rows = cf.expected_counts(DATA, strata=["age"])
    assert rows.to_dict() == pytest.approx(dict(zip("uvwxyz", [1, 3, 20, 10, 0, 2], strict=True)))
    assert cf.expected_counts(DATA, by="county").tolist() == pytest.approx(
        np.array([200, 350, 200]) * 36 / 750
    )


def test_years_share_the_rates_unless_they_are_strata():
    both = pd.concat([DATA.assign(year=2002), DATA.assign(year=2001, cases=3 * DATA.cases)])
    shared = cf.expected_counts(both, strata="age", by=["county", "year"])
    apart = cf.expected_counts(both, strata=["age", "year"], by=["county", "year"])
    assert [shared["a", 2001], shared["a", 2002], apart["a", 2001], apart["a", 2002]] == pytest.approx(
        [26, 26, 39, 13]
    )


def test_other_tables_and_several_outcomes():
    data = DATA.assign(other=2 * DATA.cases, age=pd.Categorical(DATA.age, ["unborn", "old", "young"]))
    for table in data.set_index("county"), data.astype({"county": "category"}), data.to_dict("list"):
        found = cf.expected_counts(table, ["other", "cases"], strata="age", by="county")
        assert list(found.index) == ["z", "a", "m"] and list(found) == ["other", "cases"]
        assert np.allclose(found, np.outer([21, 13, 2], [2, 1]))


def test_doubtful_tables_get_a_warning():
    with pytest.warns(cf.InputWarning, match="missing in row 'v'"):
        found = cf.expected_counts(DATA.assign(cases=DATA.cases.drop("v")), strata="age", by="county")
    assert found["a"] == pytest.approx(300 / 300 + 10)
    with pytest.warns(cf.InputWarning, match="put them back"):
        cf.expected_counts(DATA.drop(["u", "y", "z"]), strata="age", by="county")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cases": [1, -5, 20, 10, 0, 0]}, "negative or infinite in row 'v'"),
        ({"cases": ["1", "<5", "20", "10", "0", "0"]}, "must be numbers"),
        ({"cases": [1, 5, None, None, None, 0]}, "has no rate"),
        ({"population": [100, 300, 0, 0, 0, 200]}, "has no rate"),
        ({"population": [100, None, 100, 50, 0, 200]}, "population= is missing in row 'v'"),
        ({"age": [None, *DATA.age[1:]]}, "strata= is missing in row 'u'"),
        ({"county": [None, *DATA.county[1:]]}, "by= is missing"),
    ],
)
def test_bad_tables_are_refused(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cf.expected_counts(DATA.assign(**changes), strata="age", by="county")


def test_pennsylvania(shared):
    data, strata = pd.read_csv(shared / "data/penn/strata.csv"), ["race", "gender", "age"]
    found = cf.expected_counts(data, cases="cases", population="population", strata=strata, by="county")
    cases, population = (
        data.pivot(index="county", columns=strata, values=key) for key in ("cases", "population")
    )
    assert found.to_dict() == pytest.approx((population @ (cases.sum() / population.sum())).to_dict())
    assert found.sum() == pytest.approx(data.cases.sum())
