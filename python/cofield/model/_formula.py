"""Formulas, through formulaic. Transforms and factor levels are frozen by the first data they see."""

import ast
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS

from cofield._typing import Array
from cofield.model._frame import columns, numbers, refuse
from cofield.space._ids import listing

#: What a formula may call, besides formulaic's own transforms.
FUNCTIONS = {"offset": lambda x: x} | {
    name: getattr(np, name)
    for name in ("sqrt", "abs", "log1p", "sin", "cos", "tan", "tanh", "minimum", "maximum")
}


def _expression_columns(expression: str) -> list[str]:
    """The columns that a Python expression reads; names in backticks may hold any character."""
    quoted: list[str] = []

    def stand_in(match: re.Match[str]) -> str:
        quoted.append(match[1])
        return f"_quoted_{len(quoted) - 1}"

    nodes = list(ast.walk(ast.parse(re.sub("`([^`]*)`", stand_in, expression).strip(), mode="eval")))
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    modules = {id(node.value) for node in nodes if isinstance(node, ast.Attribute)}
    names = []
    for node in nodes:
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q" and node.args:
            names.append(ast.literal_eval(node.args[0]))
        elif isinstance(node, ast.Name) and id(node) not in called:
            builtin = node.id in TRANSFORMS and (id(node) in modules or isinstance(TRANSFORMS[node.id], type))
            if not builtin:
                names.append(quoted[int(node.id[8:])] if node.id.startswith("_quoted_") else node.id)
    return names


class Terms:
    """The columns that some terms of a formula make from a table."""

    def __init__(self, terms: list[Any], text: str) -> None:
        self.formula, self.role, self.spec = (
            SimpleFormula(terms, _ordering="none"),
            f"the formula {text!r}",
            None,
        )
        names: list[str] = []
        for factor in (factor for term in terms for factor in term.factors):
            method = factor.eval_method.value
            names += {
                "lookup": lambda: [factor.expr],
                "python": lambda: _expression_columns(factor.expr),
            }.get(method, list)()  # noqa: B023
        self.variables = list(dict.fromkeys(names))
        self.names: list[str] = []

    def evaluate(self, frame: pd.DataFrame, needed: Any, zero_allowed: bool = False) -> Array:
        """The matrix, with NaN in rows that lack a variable. Such a row is refused if it is `needed`."""
        table, usable = columns(frame, self.variables, self.role), np.ones(len(frame), dtype=bool)
        for name, values in table.items():
            absent = (~np.isfinite(values) if values.dtype.kind == "f" else values.isna()).to_numpy()
            advice = "fill it in, drop those rows, or leave the response missing there too"
            refuse(frame, absent & needed, f"the column {name!r} is missing or infinite", advice)
            usable &= ~absent
        if not len(self.formula) or not usable.any():
            return np.full((len(frame), len(self.names or self.formula)), np.nan)
        part = self._materialise(table[usable].reset_index(drop=True))
        matrix = np.full((len(frame), part.shape[1]), np.nan)
        matrix[usable] = part
        for name, values in zip(self.names, matrix.T, strict=True):
            bad = ~np.isfinite(values) & ~(zero_allowed & (values == -np.inf))
            refuse(frame, bad & needed, f"{name} is not finite", "check the values that it is computed from")
            values[bad] = np.nan
        return matrix

    def _materialise(self, table: pd.DataFrame) -> Array:
        for name in table.select_dtypes("category"):
            table[name] = table[name].cat.remove_unused_categories()
        with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
            warnings.simplefilter("always")
            try:
                if self.spec is None:
                    matrix = self.formula.get_model_matrix(table, context=FUNCTIONS, na_action="ignore")
                    self.spec, self.names = matrix.model_spec, list(matrix.columns)
                else:
                    matrix = self.spec.get_model_matrix(table, context=FUNCTIONS)
            except FormulaicError as error:
                raise ValueError(f"{self.role} cannot be evaluated: {error}") from error
        if any(warning.category.__name__ == "DataMismatchWarning" for warning in caught):
            self._refuse_levels(table, str(caught[-1].message))
        return matrix.to_numpy(float)

    def _refuse_levels(self, table: pd.DataFrame, message: str) -> None:
        for factor, (_, state) in self.spec.encoder_state.items():  # type: ignore[attr-defined]
            names = [factor] if factor in table else _expression_columns(factor)
            if "categories" in state and len(names) == 1:
                if unseen := [
                    level for level in table[names[0]].unique() if level not in state["categories"]
                ]:
                    raise ValueError(
                        f"the column {names[0]!r} has the level {listing(unseen)}, which the fitted data did not; "
                        f"they had {listing(state['categories'])}"
                    )
        raise ValueError(f"{self.role} met a level that the fitted data did not have: {message}")


def _parse(text: Any) -> Any:
    if not isinstance(text, str):
        raise TypeError(f"a formula must be text such as 'y ~ 1 + x', not {text!r}")
    try:
        return Formula(text)
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"cannot read the formula {text!r}: {error}. Put unusual names in `backticks`"
        ) from error


def one_sided(text: str) -> Terms:
    formula = _parse(text)
    if not isinstance(formula, SimpleFormula):
        raise ValueError(f"{text!r} must be the right-hand side of a formula, such as '1 + x'")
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
        name = ":".join(factor.expr for factor in left[0].factors)
        return Regression(name, Terms(list(left), text), Terms(covariates, text), Terms(offsets, text))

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
        return self.response.evaluate(frame, present)[:, 0]
