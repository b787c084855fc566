"""Coregionalization with a matrix of a given form at each location."""

import dataclasses
from typing import Any

import numpy as np

from cofield._partials import Partials
from cofield._typing import Array, Parameter
from cofield.fields.core._contract import Support
from cofield.fields.parameters._array import RealArray
from cofield.fields.parameters._domains import Domain, as_numbers
from cofield.fields.parameters._names import Step
from cofield.fields.parameters._part import Part
from cofield.fields.parameters._scales import Scales
from cofield.fields.point._surfaces import (
    SurfaceLike,
    at_typical_theta,
    evaluate,
    given_theta,
    is_surface,
    support_of,
    theta_domain,
)
from cofield.fields.point.varying._loaded import Loaded, as_field
from cofield.priors import HalfNormal, Normal, Prior
from cofield.space._locations import Locations


def _is_free(entry: object) -> bool:
    return entry is None or isinstance(entry, Prior)


def _table(label: str, rows: object) -> np.ndarray:
    if (table := np.array(rows, dtype=object)).ndim != 2 or not table.size:
        raise ValueError(
            f"{label} must be a function of the sites, or lists of entries, one list a component"
        )
    return table


def _entry(entry: Any) -> Any:
    if is_surface(entry) and not isinstance(entry, Part):
        return entry
    try:
        return float(as_numbers("an entry of A", entry))
    except TypeError:
        raise TypeError(
            f"an entry of A must be a number, a prior, a covariate's name or a function, not {entry!r}; "
            "for entries that are Gaussian processes, use cf.GaussianLoadings"
        ) from None


class VaryingLoadings(Loaded):
    """v(s, t) = A(s, t) u(s, t), so that C(s, s') = Σ_j ρ_j(s, s') a_j(s) a_j(s')ᵀ for independent u_j.

    Args:
        field: The correlations of independent processes u_j of variance 1, or any field u with q components.
        A: A function A(sites) or A(sites, time) that gives an (n, p, q) array, or p lists of q entries. Each
            is a number; a prior or None, to have it estimated; or a surface, which is a covariate's name or
            such a function that gives n values.
        components: p, where A is one function and p is not q.
        surfaces: p lists of q surfaces or numbers that multiply the entries of A, so that a covariate can
            have an estimated coefficient.
        theta: A number, a prior or a list of them, which functions receive if they have an argument `theta`.
    """

    A: Any
    _: dataclasses.KW_ONLY
    components: int | None = None
    surfaces: Any = None
    theta: Parameter = None

    def __post_init__(self) -> None:
        if self.surfaces is not None:
            given = _table("surfaces", self.surfaces)
            if callable(self.A) or given.shape != _table("A", self.A).shape:
                raise ValueError("with surfaces=, A must be lists of numbers and priors of the same shape")
            self.surfaces = [[_entry(entry) for entry in row] for row in given]
        elif not callable(self.A):
            table = [
                [each if _is_free(each) else _entry(each) for each in row] for row in _table("A", self.A)
            ]
            self.A = table
            if any(_is_free(entry) for row in table for entry in row):
                self.surfaces = [[entry if is_surface(entry) else 1.0 for entry in row] for row in table]
                self.A = [[1.0 if is_surface(entry) else entry for entry in row] for row in table]
        self.field = as_field(self.field, self.components if callable(self.A) else len(self.A[0]))
        super().__post_init__()

    @property
    def _form(self) -> Any:
        """The part of A that varies."""
        return self.A if self.surfaces is None else self.surfaces

    def _surfaces(self) -> list[SurfaceLike | float]:
        return [self.A] if callable(self.A) else [entry for row in self._form for entry in row]

    def domains(self) -> dict[str, Domain]:
        theta = theta_domain(self, self._surfaces())
        if self.surfaces is None:
            return theta
        p, q = len(self.surfaces), len(self.surfaces[0])
        return {
            "A": RealArray(
                lambda shape: p if shape == (p, q) else None, f"a {p} × {q} matrix", self._default_A, 1
            )
        } | theta

    def _squares(self, scales: Scales) -> Array:
        """The mean square of each surface."""
        return (at_typical_theta(self, scales)._given(scales.where, scales.p, self.field.p) ** 2).mean(axis=0)

    def _default_A(self, scales: Scales) -> list[list[Normal]]:
        """The data cannot tell a column's sign unless an entry is fixed, so its first is then positive."""
        squares, entries = self._squares(scales), np.array(self.A, dtype=object)
        sds = 1.5 * np.sqrt(scales.variance[:, None] / np.where(squares > 0, squares, 1))
        defaults = [[Normal(0, sd) for sd in row] for row in sds]
        for k, column in enumerate(entries.T):
            used = [j for j, entry in enumerate(column) if entry != 0]
            if used and all(column[j] is None for j in used):
                defaults[used[0]][k] = HalfNormal(sds[used[0], k])  # type: ignore[call-overload]
        return defaults

    def _sizes(self) -> dict[str, int | None]:
        if callable(self.A):
            return {"components": self.components} if self.components else super()._sizes()
        return {"A": len(self.A), "components": self.components}

    def _check(self) -> None:
        super()._check()
        if not callable(self.A) and self.field.p not in (None, len(self.A[0])):
            raise ValueError(f"A has {len(self.A[0])} column(s) for a field of {self.field.p} component(s)")

    def supported_on(self) -> Support:
        return super().supported_on() | support_of(self._surfaces())

    def _scales_for(self, step: Step, scales: Scales) -> Scales:
        # Each u_j alone could give a component its variance, and the least such size serves them all.
        squares = self._squares(scales)
        if self.surfaces is not None:
            squares = squares * [[0 if _is_free(entry) else entry**2 for entry in row] for row in self.A]
        largest = (squares / scales.variance[:, None]).max(axis=0)
        return Scales(1 / np.where(largest > 0, largest, 1), scales.where)

    def _given(self, where: Locations, p: int, q: int | None) -> Array:
        def entry(surface: SurfaceLike | float) -> Array:
            if isinstance(surface, float):
                return np.full(len(where), surface)
            return evaluate("an entry of A", given_theta(self, surface), where).reshape(len(where))

        def build() -> Array:
            if callable(self.A):
                return evaluate("A", given_theta(self, self.A), where)
            return np.array([[entry(each) for each in row] for row in self._form]).transpose(2, 0, 1).copy()

        matrices = self._memo.beside(where.memo).get("A", build, [self.theta])
        if matrices.ndim != 3 or matrices.shape[1:] != (p, q or matrices.shape[2]):
            raise ValueError(
                f"A must give shape {len(where), p, q or p}, not {matrices.shape}: give a correlation for "
                "each of its columns, and components= if it is not square"
            )
        return matrices

    def _matrices(self, where: Locations) -> Array:
        given = self._given(where, self.p or 1, self.field.p or 1)
        return given if self.surfaces is None else self.A * given

    def _pull_back_matrices(self, partials: Partials, where: Locations, adjoint: Array) -> None:
        if partials.wants(self, "A"):
            partials.add(
                self, "A", (adjoint * self._given(where, self.p or 1, self.field.p or 1)).sum(axis=0)
            )
        self._pull_back_theta(partials, where, adjoint)
