"""One field that several outcomes share, each to its own degree."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import helmert

from cofield._partials import Partials
from cofield._typing import Array, Parameter
from cofield.fields.core._field import Field
from cofield.fields.factors._mixture import Mixture
from cofield.fields.parameters._array import entrywise_gradient
from cofield.fields.parameters._domains import Domain, Real, as_numbers
from cofield.fields.parameters._names import Step
from cofield.fields.parameters._scales import Scales
from cofield.priors import LogNormal, Prior
from cofield.priors._coordinates import Coordinates, Entries, Mapped

_POSITIVE = Real(0)


class _Weights(Domain):
    """Positive numbers. Estimated ones have a product of 1, and their prior is that of p − 1 contrasts."""

    def check(self, label: str, value: Parameter) -> Parameter:
        if value is None or isinstance(value, Prior):
            return _POSITIVE.check(label, value)
        weights = as_numbers(label, value)
        if weights.ndim > 1 or not weights.size or (weights <= 0).any():
            raise ValueError(
                f"{label} must be a prior, or a positive number for each component, not {value!r}"
            )
        return weights if weights.ndim else np.array([weights, 1 / weights])

    def components(self, value: Parameter) -> int | None:
        return len(value) if isinstance(value, np.ndarray) else None

    def shape(self, value: Parameter, p: int) -> tuple[int, ...]:
        return (p,)

    def complete(self, value: Parameter, scales: Scales) -> Parameter:
        if scales.p < 2:
            raise ValueError("a SharedComponent needs two outcomes or more; for one, give its field alone")
        # Two weights then differ by a factor below 5 with probability 0.95.
        return LogNormal(0, 5.9**-0.5) if value is None else value

    def coordinates(self, value: Parameter, scales: Scales) -> Coordinates:
        # Rows of length 1, so that each log δ has a normal prior's own variance.
        p = scales.p
        contrasts = helmert(p).T * math.sqrt(p / (p - 1))
        return Mapped(
            Entries([_POSITIVE.coordinates(value, scales)] * (p - 1)),
            lambda free: np.exp(contrasts @ np.log(free)),
            lambda weights: np.exp(np.log(weights) @ contrasts * (p - 1) / p),
            lambda free, gradient: (gradient * np.exp(contrasts @ np.log(free))) @ contrasts / free,
        )

    def gradient(self, function: Callable[[Array], float], value: Array) -> Array:
        return entrywise_gradient(function, value, 1e-4 * value.min())


class SharedComponent(Mixture):
    """wⱼ = δⱼ u for one field u, with δ₁ ⋯ δₚ = 1 (Knorr-Held and Best 2001; Held and others 2005).

    Add a field of independent components to it, for what each outcome has of its own.

    Args:
        field: The field u, of one variable. It carries the scale.
        delta: The weights, or a prior. For two outcomes a number or prior is that of δ₁, and δ₂ = 1 / δ₁.
            For more, `LogNormal(0, sd)` is the prior of every weight. The default has sd = 1 / √5.9.
    """

    field: Field
    delta: Parameter = None

    def domains(self) -> dict[str, Domain]:
        return {"delta": _Weights()}

    def _scales_for(self, step: Step, scales: Scales) -> Scales:
        return Scales(np.exp(np.log(scales.variance).mean(keepdims=True)), scales.where)

    def _factors(self) -> Sequence[Field]:
        return [self.field]

    def _loadings(self) -> Array:
        return self.delta[:, None]

    def _pull_back_loadings(self, partials: Partials, adjoint: Array) -> None:
        partials.add(self, "delta", adjoint[:, 0])
