"""Expected counts by indirect standardisation."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from cofield._cells import warn_of_missing_codes
from cofield._slips import warn
from cofield._typing import Array, Indices, Mask
from cofield.model.design._frame import as_frame, columns, numbers, refuse, rows_named
from cofield.model.design._specification import ColumnNames


def expected_counts(
    data: object,
    cases: ColumnNames = "cases",
    population: Hashable = "population",
    strata: ColumnNames = None,
    by: ColumnNames = None,
) -> pd.Series | pd.DataFrame:
    """E = Σₛ nₛ rₛ: the cases that an area would have if each stratum s had its rate rₛ in all the data.

    Args:
        data: A table with a row for each area and stratum, whether or not it has cases.
        cases: The column of counts, or a list of them. Missing ones are left out of the rates.
        population: The column of the numbers at risk, or of person-years.
        strata: The columns, such as age and sex, whose combinations each have a rate. None gives one rate.
        by: The columns to sum by, such as the area, or the area and the year. With None, each row is apart.

    Returns:
        A Series called "expected", labelled by `by` in the order of first appearance or else like the data.
        For a list of `cases`, a data frame with a column for each.
    """
    frame = as_frame(data)
    at_risk = _amounts(frame, population, "population=")
    refuse(frame, np.isnan(at_risk), "population= is missing", "fill it in, or drop those rows")
    stratum = _groups(frame, _listed(strata), "strata=")[0]
    group, labels = (np.arange(len(frame)), frame.index) if by is None else _groups(frame, _listed(by), "by=")
    cells = len(np.unique(group * (stratum.max() + 1) + stratum))
    gappy = (
        by is not None
        and not {*_listed(by)} & {*_listed(strata)}
        and cells < len(labels) * (stratum.max() + 1)
    )
    found = {}
    for name in _listed(cases):
        counts = _amounts(frame, name, "cases=")
        if gappy and np.nanmin(counts, initial=np.inf) > 0:
            warn(
                f"some strata are absent from some areas, and no row of {name!r} is 0; if rows without cases "
                "were dropped, put them back, as their population counts too"
            )
        found[name] = np.bincount(group, at_risk * _rates(frame, name, counts, at_risk, stratum))
    if isinstance(cases, list | tuple):
        return pd.DataFrame(found, index=labels)
    return pd.Series(found[cases], index=labels, name="expected")


def _listed(names: ColumnNames) -> list[Hashable]:
    return [] if names is None else list(names) if isinstance(names, list | tuple | pd.Index) else [names]


def _amounts(frame: pd.DataFrame, name: Hashable, role: str) -> Array:
    values = numbers(frame, name, role)
    refuse(frame, (values < 0) | np.isinf(values), f"{name!r} is negative or infinite", "correct it")
    warn_of_missing_codes(values, f"the column {name!r}")
    return values


def _groups(frame: pd.DataFrame, names: list[Hashable], role: str) -> tuple[Indices, pd.Index]:
    """Each row's number among the combinations of these columns, and those combinations."""
    if not names:
        return np.zeros(len(frame), np.intp), pd.RangeIndex(1)
    keys = columns(frame, names, role)
    refuse(
        frame, keys.isna().any(axis=1).to_numpy(), f"{role} is missing", "give it a label such as 'unknown'"
    )
    index = pd.MultiIndex.from_frame(keys) if keys.shape[1] > 1 else pd.Index(keys.iloc[:, 0])
    labels = index.unique()
    return labels.get_indexer(index), labels


def _rates(frame: pd.DataFrame, name: Hashable, counts: Array, at_risk: Array, stratum: Indices) -> Array:
    """That of each row's stratum."""
    known: Mask = ~np.isnan(counts)
    events, exposure = (np.bincount(stratum, np.where(known, each, 0))[stratum] for each in (counts, at_risk))
    refuse(
        frame,
        (exposure == 0) & ((events > 0) | (at_risk > 0)),
        f"a stratum has no rate of {name!r}, as its counts are all missing or its population is 0,",
        "merge it with another stratum",
    )
    if not known.all():
        warn(
            f"{name!r} is missing in {rows_named(frame, ~known)}, so the rates come from the other rows; "
            "if small counts were suppressed, those rates are too high"
        )
    return events / np.where(exposure > 0, exposure, 1)
