"""Formulas, through formulaic. Transforms and factor levels are frozen by the first data they see."""

import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError

from cofield._typing import Array
from cofield.model._expressions import FUNCTIONS, columns_read, unknown_code, with_names, with_stand_ins
from cofield.model._frame import columns, is_date, numbers, refuse
from cofield.space._ids import listing


def _factors(terms: Any, method: str) -> list[str]:
    """The factors that are columns' names ("lookup"), or expressions ("python")."""
    return [factor.expr for term in terms for factor in term.factors if factor.eval_method.value == method]


class Terms:
    """The columns that some terms of a formula make from a table."""

    def __init__(self, terms: list[Any], text: str) -> None:
        self.formula, self.role = SimpleFormula(terms, _ordering="none"), f"the formula {text!r}"
        self.plain, self.expressions = _factors(terms, "lookup"), _factors(terms, "python")
        read = [name for expression in self.expressions for name in columns_read(expression)]
        #: The column behind each name that formulaic sees.
        self.columns = {name: with_names(name) for name in self.plain + read}
        self.variables = list(dict.fromkeys(self.columns.values()))
        self.coded = {
            with_names(name)
            for each in self.expressions
            if each.startswith("C(")
            for name in columns_read(each)
        }
        # The first table sets the rest.
        self.spec: Any = None
        self.names: list[str] = []
        #: The variables that hold labels or dates.
        self.labels: set[str] = set()
        #: That table, if a row's values depend on the other rows, so that no other table can be used.
        self.only: pd.DataFrame | None = None

    def readable(self, label: str) -> str:
        """A label with the columns' own names, which have their backticks only inside expressions."""
        for expression in self.expressions:
            label = label.replace(expression, with_names(expression, "`"))
        return with_names(label)

    def evaluate(self, frame: pd.DataFrame, needed: Any, zero_allowed: bool = False) -> Array:
        """The matrix, with NaN in rows that lack a variable. Such a row is refused if it is `needed`."""
        table, usable = columns(frame, self.variables, self.role), np.ones(len(frame), dtype=bool)
        for name, values in table.items():
            absent = (~np.isfinite(values) if values.dtype.kind == "f" else values.isna()).to_numpy()
            advice = "fill it in, drop those rows, or leave the response missing there too"
            refuse(frame, absent & needed, f"the column {name!r} is missing or infinite", advice)
            usable &= ~absent
        if len(self.formula) and self.spec is None and not usable.any():
            raise ValueError(f"no row has all of {listing(self.variables)}, which {self.role} needs")
        if not len(self.formula) or not usable.any():
            return np.full((len(frame), len(self.names)), np.nan)
        table = table[usable].reset_index(drop=True)
        part = self._freeze(table) if self.spec is None else self._apply(table)
        matrix = np.full((len(frame), part.shape[1]), np.nan)
        matrix[usable] = part
        for name, values in zip(self.names, matrix.T, strict=True):
            bad = ~np.isfinite(values) & ~(zero_allowed & (values == -np.inf))
            refuse(frame, bad & needed, f"{name} is not finite", "check the values that it is computed from")
            values[bad] = np.nan
        return matrix

    def _freeze(self, table: pd.DataFrame) -> Array:
        self.labels = {name for name in self.variables if table[name].dtype.kind not in "iuf"}
        for name in map(with_names, self.plain):
            if is_date(table[name]) or table[name].dtype.kind == "m":
                raise TypeError(f"the column {name!r} holds dates; convert it to numbers, or write C({name})")
        table = self._typed(table)
        matrix = self._materialise(self.formula, table, na_action="ignore")
        self.spec, values = matrix.model_spec, matrix.to_numpy(float)
        self.names = [self.readable(name) for name in matrix.columns]
        if any(map(unknown_code, self.expressions)):
            rows = np.unique(np.linspace(0, len(table) - 1, 5).astype(int))
            alone = [self._materialise(self.spec, table.iloc[[row]]).to_numpy(float) for row in rows]
            if not np.allclose(np.vstack(alone), values[rows], rtol=1e-9, atol=0, equal_nan=True):
                self.only = table
        return values

    def _apply(self, table: pd.DataFrame) -> Array:
        table = self._typed(table)
        if self.only is not None and not table.equals(self.only):
            raise ValueError(
                f"in {self.role} a row's value depends on the other rows, so it would change with new data; "
                "use center() or scale(), which are frozen, or compute the column beforehand"
            )
        for factor, (_, state) in self.spec.encoder_state.items():
            coded = re.match(r"C\((\w+)[,)]", factor)
            if "categories" in state and (name := coded[1] if coded else factor) in self.columns:
                self._refuse_unseen(table, self.columns[name], state["categories"])
        return self._materialise(self.spec, table).to_numpy(float)

    @staticmethod
    def _refuse_unseen(table: pd.DataFrame, name: str, known: list[Any]) -> None:
        if len(unseen := table[name][~table[name].isin(known)].unique()):
            raise ValueError(
                f"the column {name!r} has the level {listing(unseen)}, which the fitted data did not; "
                f"they had {listing(known)}"
            )

    def _typed(self, table: pd.DataFrame) -> pd.DataFrame:
        """Each column as the kind it was when fitted: labels, or floats, which cannot overflow."""
        for name, values in table.items():
            if name not in self.labels:
                floats = numbers(table, name, f"a variable of {self.role}")
                whole = name in self.coded and (floats == np.rint(floats)).all() and abs(floats).max() < 2**63
                table[name] = values.astype(np.int64) if whole else floats
            elif isinstance(values.dtype, pd.CategoricalDtype):
                table[name] = values.cat.remove_unused_categories()
            elif values.dtype.kind in "iuf":
                table[name] = values.astype("category")
        return table

    def _materialise(self, maker: Any, table: pd.DataFrame, **options: Any) -> Any:
        table = pd.DataFrame({name: table[column] for name, column in self.columns.items()}, table.index)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            try:
                return maker.get_model_matrix(table, context=FUNCTIONS, **options)
            except (FormulaicError, DataMismatchWarning) as error:
                raise ValueError(f"{self.role} cannot be evaluated: {with_names(str(error))}") from error


def _parse(text: Any) -> Any:
    if not isinstance(text, str):
        raise TypeError(f"a formula must be text such as 'y ~ 1 + x', not {text!r}")
    try:
        return Formula(with_stand_ins(text))
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"cannot read the formula {text!r}: {with_names(str(error))}. Put unusual names in `backticks`"
        ) from error


def refuse_unknown_code(text: str) -> None:
    """Reads a formula without evaluating it, and refuses one that could run any code but known transforms."""
    formula = _parse(text)
    parts = [one_sided(text)] if isinstance(formula, SimpleFormula) else Regression.parse(text).terms()
    for expression in (expression for terms in parts for expression in terms.expressions):
        if (code := unknown_code(expression)) is not None:
            raise ValueError(
                f"the formula {text!r} has {with_names(code)}, which is not among the known transforms"
            )


def one_sided(text: str) -> Terms:
    formula = _parse(text)
    if not isinstance(formula, SimpleFormula):
        raise ValueError(f"{text!r} must be the right-hand side of a formula, such as '1 + x'")
    if any(expression.startswith("offset(") for expression in _factors(formula, "python")):
        raise ValueError(f"{text!r} has an offset, which has no coefficient to vary; put it in the formula")
    return Terms(list(formula), text)


@dataclass(eq=False)
class Regression:
    """One outcome's formula."""

    name: str
    response: Terms
    covariates: Terms
    offsets: Terms

    @staticmethod
    def parse(text: str) -> "Regression":
        formula = _parse(text)
        left, right = getattr(formula, "lhs", None), getattr(formula, "rhs", None)
        if not isinstance(left, SimpleFormula) or len(left) != 1 or not isinstance(right, SimpleFormula):
            raise ValueError(
                f"{text!r} must have one response, as in 'y ~ 1 + x'; give a list for several outcomes"
            )
        offsets = [
            term for term in right if any(factor.expr.startswith("offset(") for factor in term.factors)
        ]
        if any(len(term.factors) > 1 for term in offsets):
            raise ValueError(
                f"in {text!r} an offset is part of an interaction; put the product inside offset()"
            )
        covariates = [term for term in right if term not in offsets]
        response = Terms(list(left), text)
        name = response.readable(":".join(factor.expr for factor in left[0].factors))
        return Regression(name, response, Terms(covariates, text), Terms(offsets, text))

    def terms(self) -> list[Terms]:
        return [self.response, self.covariates, self.offsets]

    def responses(self, frame: pd.DataFrame) -> Array:
        """NaN where the response is missing."""
        values = [numbers(frame, name, f"the response {self.name}") for name in self.response.variables]
        present = ~np.isnan(values).any(axis=0)
        refuse(
            frame,
            np.isinf(values).any(axis=0),
            f"the response {self.name} is infinite",
            "use NaN for a missing one",
        )
        if not present.any():
            return np.full(len(frame), np.nan)
        table = pd.DataFrame(dict(zip(self.response.variables, values, strict=True)), frame.index)
        matrix = self.response.evaluate(table, present)
        if not values or matrix.shape[1] != 1:
            raise ValueError(f"the response {self.name} must be one column of numbers from the data")
        return matrix[:, 0]
