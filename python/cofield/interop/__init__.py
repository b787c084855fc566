"""Fields and sparse linear algebra for other samplers: see the modules `pymc` and `jax`."""

import importlib as _importlib
from typing import Any as _Any

__all__: list[str] = []


def __getattr__(name: str) -> _Any:
    if name in ("jax", "pymc"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
