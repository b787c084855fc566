"""Python expressions in formulas: the columns they read, and whether they call only known transforms."""

import ast
import keyword
import re
import unicodedata

import numpy as np
from formulaic.transforms import TRANSFORMS

#: What a formula may call, besides formulaic's own transforms.
FUNCTIONS = {"offset": lambda x: x} | {
    name: getattr(np, name)
    for name in ("sqrt", "abs", "log1p", "sin", "cos", "tan", "tanh", "minimum", "maximum")
}

# These lists are part of the saved format: a name may be added, and never removed.
_CALLS = {
    *FUNCTIONS,
    *("log", "log2", "log10", "exp", "exp2", "exp10", "pow", "round", "I", "Q"),
    *("center", "scale", "standardize", "poly", "bs", "cc", "cr", "cs"),
    *("C", "hashed", "Treatment", "Poly", "Sum", "Helmert", "Diff"),
}
_ATTRIBUTES = {
    "contr": {"treatment", "SAS", "sum", "helmert", "diff", "poly", "custom"},
    "np": {
        *("log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "cbrt", "square", "power"),
        *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "arctan2", "hypot", "radians", "deg2rad"),
        *("sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh", "pi", "e"),
        *("abs", "absolute", "sign", "floor", "ceil", "round", "mod", "minimum", "maximum", "clip", "where"),
    },
}
_PLAIN = (
    *(ast.Expression, ast.Name, ast.Load, ast.List, ast.Tuple, ast.Dict),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)
# formulaic pastes a transform's source between quotes and compiles that, so text must not end them.
_QUOTING = re.compile(r"""["'`\\]""")
_TEXT_OR_NAME = re.compile(r"""'[^']*'|"[^"]*"|`([^`]*)`""")
_STAND_IN = re.compile("_column_((?:[0-9a-f]{2})*)_")


def stand_in(name: str) -> str:
    """An identifier for a column. Python would change or reject some names, and others hide a transform."""
    plain = re.fullmatch(r"\w+", name) and name.isidentifier() and unicodedata.is_normalized("NFKC", name)
    taken = keyword.iskeyword(name) or name in TRANSFORMS or name in _CALLS
    return name if plain and not taken else f"_column_{name.encode().hex()}_"


def with_stand_ins(formula: str) -> str:
    """The formula with an identifier for each name in `backticks`."""
    return _TEXT_OR_NAME.sub(lambda match: match[0] if match[1] is None else stand_in(match[1]), formula)


def with_names(text: str, quote: str = "") -> str:
    return _STAND_IN.sub(lambda match: quote + bytes.fromhex(match[1]).decode() + quote, text)


def _nodes(expression: str) -> list[ast.AST]:
    return list(ast.walk(ast.parse(expression, mode="eval")))


def columns_read(expression: str) -> list[str]:
    nodes = _nodes(expression)
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    owners = {node.value for node in nodes if isinstance(node, ast.Attribute)}
    names = []
    for node in nodes:
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q" and node.args:
            names.append(ast.literal_eval(node.args[0]))
        elif isinstance(node, ast.Name) and node not in called:
            module = node in owners and node.id in _ATTRIBUTES
            if not (module or isinstance(TRANSFORMS.get(node.id), type)):
                names.append(node.id)
    return names


def _is_known(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return isinstance(node.func, ast.Attribute) or getattr(node.func, "id", "") in _CALLS
    if isinstance(node, ast.Attribute):
        return node.attr in _ATTRIBUTES.get(getattr(node.value, "id", ""), ())
    if isinstance(node, ast.keyword):
        return node.arg is not None and not node.arg.startswith("_")
    if isinstance(node, ast.Constant):
        return not isinstance(node.value, bytes | str) or (
            isinstance(node.value, str) and not _QUOTING.search(repr(node.value)[1:-1])
        )
    return isinstance(node, _PLAIN)


def unknown_code(expression: str) -> str | None:
    """The first piece that is neither arithmetic nor a known transform, each of which works row by row."""
    unknown = (node for node in _nodes(expression) if not _is_known(node))
    return next((ast.unparse(node) or expression for node in unknown), None)
