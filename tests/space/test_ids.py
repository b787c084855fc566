"""The rule by which a column of ids joins a graph."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import cofield as cf

SPELLINGS = [
    [1001, 37, 0],
    [1001.0, 37.0, 0.0],
    ["01001", "00037", "00000"],
    ["1001.0", " 37 ", "0.00"],
    [1001, "037", 0.0],
    ["1.001e+03", "3.7E+01", "0"],
    np.array([b"1001", b"37", b"0"]),
    np.array([1001, 37, 0], dtype=np.uint16),
    pd.Series([1001, 37, 0], dtype="Int64", index=[4, 4, 4]),
    pd.Series(["01001", "37", "0"], dtype="string"),
    pd.Series(["01001", "37", "0"], dtype="category"),
]


def graph_of(ids):
    return cf.Graph(sparse.csr_array((len(ids), len(ids))), ids)


@pytest.mark.parametrize("known", SPELLINGS)
def test_spellings_of_one_number_join(known):
    graph = graph_of(known)
    for wanted in SPELLINGS:
        assert graph.index(wanted[::-1]).tolist() == [2, 1, 0]


def test_leading_zeros_are_kept():
    assert graph_of(["01001", "01003"]).subgraph([1003]).ids.tolist() == ["01003"]


def test_polars_columns_and_accents_join():
    polars = pytest.importorskip("polars")
    graph = graph_of(polars.Series(["A\u0301vila", "León"]))
    assert graph.index(polars.Series(["León", "\u00c1vila", "León"])).tolist() == [1, 0, 1]


def test_only_an_exact_spelling_joins_where_ids_differ_by_zeros_alone():
    graph = graph_of(["01", "1", "02"])
    assert graph.index(["1", "01", "2"]).tolist() == [1, 0, 2]
    for wanted in ([1], ["001"]):
        with pytest.raises(ValueError, match=r"ambiguous.*'01', '1'"):
            graph.index(wanted)


@pytest.mark.parametrize(
    ("wanted", "message"),
    [
        (pd.Series([1, 99, 99, 77], name="fips"), "column 'fips': not in the graph: 99, 77\\."),
        (np.arange(100, 200), "and 80 more"),
        ([1.5], "1.5"),
        (["1e1"], "1e1"),
        ([-1], "-1"),
        ([1, None], "missing in rows 1"),
        (np.array([np.nan, 1]), "missing in rows 0"),
        (pd.Series(["1", None], dtype="string"), "missing in rows 1"),
        (np.array([2**24], dtype=np.float32), "lost digits"),
        ([True, False], "True and False"),
        ("10", "single value"),
        (np.ones((2, 2)), "one column"),
    ],
)
def test_refusals(wanted, message):
    with pytest.raises((ValueError, TypeError), match=message):
        graph_of([1, 10]).index(wanted)


def test_long_ids_keep_every_digit():
    big = 2**62
    assert graph_of([big, big + 1]).index([str(big + 1)]).tolist() == [1]
    assert graph_of([big * 8, big * 8 + 1]).index([big * 8 + 1]).tolist() == [1]


def test_many_ids(rng):
    ids, rows = rng.permutation(50_000), rng.integers(50_000, size=100_000)
    for known in (ids, np.char.zfill(ids.astype(str), 7)):
        np.testing.assert_array_equal(graph_of(known).index(ids[rows]), rows)
