"""The base of fields whose loadings are functions of latent Gaussian processes Z, which a model samples."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from cofield._partials import Partials
from cofield._typing import Array, Indices, Parameter, Seed
from cofield.fields.core._contract import SPACE, TIME, HasLatentProcess, Support, WideKernel
from cofield.fields.core._distribution import locate
from cofield.fields.core._evaluation import graph_of
from cofield.fields.core._field import Field
from cofield.fields.core._kernels import Kernel
from cofield.fields.parameters._array import entrywise_gradient
from cofield.fields.parameters._domains import Domain, Length, Real, as_numbers
from cofield.fields.parameters._names import Step
from cofield.fields.parameters._part import Part, copied, parameters_of
from cofield.fields.parameters._scales import Scales
from cofield.fields.point._base import require_kernel
from cofield.fields.point._surfaces import evaluate
from cofield.fields.point.correlations._built_in import Matern
from cofield.fields.time import AR1, Independent, Temporal
from cofield.fields.time._time_field import TimeField
from cofield.linalg._adjoints import root_adjoint
from cofield.linalg._conditioning import Conditioning
from cofield.linalg._roots import Root
from cofield.priors import HalfNormal, Normal, Prior
from cofield.priors._coordinates import Coordinates, White
from cofield.space._locations import Locations, Where
from cofield.space._sites import as_sites


@dataclasses.dataclass(frozen=True)
class _Whitened(Domain):
    """Independent standard normal values: a row for each of `count(p)` processes, a column for each site."""

    count: Callable[[int], int]
    sites: int
    component_axes = 0

    def check(self, label: str, value: Parameter) -> Parameter:
        standard = isinstance(value, Normal) and (value.mean, value.sd) == (0, 1)
        if isinstance(value, Prior) and not standard:
            raise ValueError(f"{label} is standard normal by definition, so leave out its prior {value!r}")
        return value if value is None or standard else as_numbers(label, value)

    def components(self, value: Parameter) -> None:
        return None

    def shape(self, value: Parameter, p: int) -> tuple[int, ...]:
        return self.count(p), self.sites

    def complete(self, value: Parameter, scales: Scales) -> Parameter:
        return value if isinstance(value, np.ndarray) else Normal()

    def coordinates(self, value: Parameter, scales: Scales) -> Coordinates:
        return White(self.shape(value, scales.p))

    def gradient(self, function: Callable[[Array], float], value: Array) -> Array:
        return entrywise_gradient(function, value, 1e-4)


class LatentCorrelations(Part):
    """The correlation of all the processes, or one for each component's share of them."""

    correlations: list[Kernel]
    _stacks = True

    def _sizes(self) -> dict[str, int | None]:
        return {"latent": len(self.correlations) if len(self.correlations) > 1 else None}

    def __repr__(self) -> str:
        return repr(self.correlations if len(self.correlations) > 1 else self.correlations[0])


def spread_domain(length: Length = None) -> Real:
    """The standard deviation of a latent process on a logarithmic scale."""
    return Real(0, closed="lower", length=length, default=lambda _: HalfNormal(1), measures="sd")


def _support_of(kernel: Kernel) -> Support:
    if isinstance(kernel, WideKernel):
        return kernel.supported_on()
    return TIME if isinstance(kernel, TimeField) else SPACE


class LatentDriven(Field, HasLatentProcess):
    """Z holds independent processes of variance 1: over sites, times, both, or the values of a covariate.

    A subclass lists `latent`, `sites` and `white` among its arguments, and states `_count`.
    """

    latent = sites = white = cast(Any, None)
    #: The covariate along which Z varies, in a subclass that takes one.
    covariate = cast(Any, None)
    #: Whether `latent` may list a correlation for each component.
    _latent_by_component = False
    # More points, and Z drawn at them for one prediction.
    _beyond = cast(Any, None)

    def _count(self, p: int) -> int:
        """The number of processes."""
        raise NotImplementedError

    def _default_latent(self) -> Kernel:
        # A rough one would make the field rough, however smooth its own correlations.
        return Matern(nu=1.5)

    def __post_init__(self) -> None:
        if not isinstance(self.latent, LatentCorrelations):
            given = self._default_latent() if self.latent is None else self.latent
            listed = list(given) if isinstance(given, list | tuple) and given else [given]
            self.latent = LatentCorrelations(list(map(self._as_latent, listed)), name="latent")
        kind, supports = type(self).__name__, set(map(_support_of, self.latent.correlations))
        if len(self.latent.correlations) > 1 and not self._latent_by_component:
            raise ValueError(f"{kind} takes one latent correlation, not a list")
        if len(supports) > 1:
            raise ValueError(f"{kind}'s latent correlations must be all in space or all in time")
        if supports.pop().covariates or (self.covariate is not None and self._latent_support != SPACE):
            raise ValueError(f"{kind} needs a plain latent correlation here, not {self.latent!r}")
        if self.sites is not None:
            self.sites = as_numbers("sites", self.sites) if self._has_both else as_sites(self.sites).copy()
        super().__post_init__()
        if graph_of(self) is not None and self.covariate is None and "space" in self._latent_support.axes:
            raise ValueError(
                f"{kind} needs a field on sites, between which its processes correlate; on a graph they can "
                "vary in time, as with latent=cf.AR1()"
            )

    def _as_latent(self, kernel: Any) -> Kernel:
        require_kernel(self, kernel)
        if not isinstance(kernel, TimeField):
            return kernel
        stationary = isinstance(kernel, Independent | Temporal) or (
            isinstance(kernel, AR1) and kernel.stationary
        )
        if not stationary or kernel.Sigma is not None:
            raise ValueError(
                f"{type(self).__name__}'s latent processes have variance 1 at every time, so give cf.AR1(), "
                f"cf.Temporal(correlation) or cf.Independent() without Sigma, not {kernel!r}"
            )
        return kernel.as_time_factor()

    @property
    def _latent_support(self) -> Support:
        return _support_of(self.latent.correlations[0])

    @property
    def _has_both(self) -> bool:
        return len(self._latent_support.axes) == 2

    def supported_on(self) -> Support:
        own = self._latent_support if self.covariate is None else Support(covariates=(self.covariate,))
        return super().supported_on() | own

    def _white_domain(self) -> Domain:
        return _Whitened(self._count, 0 if self.sites is None else len(self.sites))

    def _check(self) -> None:
        super()._check()
        shape = self._white_domain().shape(None, self.p or 1)
        if isinstance(self.white, np.ndarray) and self.white.shape != shape:
            raise ValueError(
                f"white must have the shape (processes, sites) = {shape}, not {self.white.shape}"
            )

    def _require_fixed(self) -> None:
        if not isinstance(self.white, np.ndarray):
            raise ValueError(
                f"{type(self).__name__} is Gaussian only given its latent processes: estimate them in a "
                "Model, or draw them with .realisation(sites, rng)"
            )
        super()._require_fixed()

    def _points(self, where: Locations) -> tuple[Locations, Indices]:
        """The distinct points at which Z is needed, and each location's index among them."""
        if self.covariate is not None:
            return where.memo.get(
                ("values of", self.covariate),
                lambda: Locations(
                    evaluate("the axis of the latent process", self.covariate, where)
                ).distinct(),
            )
        if not self._has_both:
            return where.along(min(self._latent_support.axes))
        where.along("time")
        return where.memo.get("space and time", lambda: Locations(where.sites, time=where.time).distinct())

    def _table(self, where: Locations) -> Array:
        """Those points as `sites` holds them, with any time as the last column."""
        points = self._points(where)[0]
        return np.column_stack([each for each in (points.sites, points.time) if each is not None])

    def _anchors(self) -> Locations:
        def build() -> Locations:
            if "time" not in self._latent_support.axes:
                return Locations(self.sites)
            return Locations(self.sites[:, :-1] if self._has_both else None, time=self.sites[:, -1])

        return self._memo.get("anchors", build, depends=[self.sites])

    def _scales_for(self, step: Step, scales: Scales) -> Scales:
        if step[0] == "latent" and self.covariate is not None:
            return Scales(scales.variance, self._points(scales.where)[0])
        return super()._scales_for(step, scales)

    def _bind(self, scales: Scales) -> Self:
        given = isinstance(self.white, np.ndarray)
        field = self if given else copied(self, {"sites": self._table(scales.where)})
        return super(LatentDriven, field)._bind(scales)

    def realisation(
        self, sites: Where | None = None, rng: Seed = None, *, time: ArrayLike | None = None
    ) -> Self:
        """The Gaussian field given one draw of the latent processes, at the locations that `on` means."""
        points = self._table(locate(self, sites, time))
        white = np.random.default_rng(rng).standard_normal((self._count(self.p or 1), len(points)))
        field = copied(self, {"sites": points, "white": white, "_beyond": None})
        field._require_fixed()
        return field

    def sample(self, size: int | None = None, rng: Seed = None, *, sites: Where | None = None) -> Array:
        """Draws of shape (n, p), or (size, n, p), each with its own latent processes unless given."""
        if isinstance(self.white, np.ndarray) or sites is None:
            return super().sample(size, rng, sites=sites)
        generator, where = np.random.default_rng(rng), locate(self, sites, None)
        count = 1 if size is None else size
        draws = [self.realisation(where, generator).sample(rng=generator, sites=where) for _ in range(count)]
        return draws[0] if size is None else np.reshape(draws, (size, len(where), self.p or 1))

    def _roots(self) -> list[tuple[Kernel, Root, Array]]:
        """Each latent correlation, its root at the anchors, and the whitened processes that have it."""
        anchors, correlations, roots = self._anchors(), self.latent.correlations, []
        for j, correlation in enumerate(correlations):
            white = self.white.reshape(len(correlations), -1, len(anchors))[j].T
            # Most moves change Z alone, and need no new factorisation.
            values = [np.ravel(value).tolist() for *_, value in parameters_of(correlation)]
            latest: list[Any] = self._memo.get(("root", j), lambda: [None], depends=[anchors])
            entry = latest[0]
            if entry is None or entry[0] != values:
                entry = latest[0] = values, Root(correlation.kernel_matrix(anchors))
            roots.append((correlation, entry[1], white))
        return roots

    def _at_anchors(self) -> Array:
        return self._memo.get(
            "at anchors",
            lambda: np.hstack([root.dot(white) for _, root, white in self._roots()]),
            [self.white, self.latent, self.sites],
        )

    def _located(self, where: Locations) -> tuple[Indices, Array]:
        """Each location's position among the points at which Z is known, and Z there."""

        def build() -> tuple[Indices, Array]:
            known, Z = (self._anchors(), self._at_anchors()) if self._beyond is None else self._beyond
            points, index = self._points(where)
            positions = points.memo.beside(known.memo).get("positions", lambda: known.positions(points))
            if positions.min(initial=0) < 0:
                what = self.covariate or ("site" if "space" in self._latent_support.axes else "time")
                raise ValueError(
                    f"{type(self).__name__}'s latent processes are not drawn at the {what} "
                    f"{self._table(where)[positions.argmin()].tolist()}"
                )
            return positions[index], Z[positions[index]]

        return self._memo.beside(where.memo).get(
            "latent", build, [self.white, self.latent, self._beyond, self.sites]
        )

    def _latent_values(self, where: Locations) -> Array:
        """Z, with a row for each location and a column for each process."""
        return self._located(where)[1]

    def _pull_back_latent(self, partials: Partials, where: Locations, adjoint: Array) -> None:
        # A solver that splits the data by time comes here once for each.
        shape, finish = (len(self.sites), adjoint.shape[1]), partial(self._pull_back_anchors, partials)
        np.add.at(partials.buffer((id(self), "latent"), shape, finish), self._located(where)[0], adjoint)

    def _pull_back_anchors(self, partials: Partials, slopes: Array) -> None:
        anchors, roots, in_white = self._anchors(), self._roots(), []
        for (correlation, root, white), slope in zip(roots, np.hsplit(slopes, len(roots)), strict=True):
            in_white.append(root.t_dot(slope).T)
            if any(partials.wants(owner, path[-1]) for path, owner, _, _ in parameters_of(correlation)):
                correlation.pull_back_kernel(
                    partials, anchors, correlation.kernel_matrix(anchors), root_adjoint(root, white, slope)
                )
        partials.add(self, "white", np.vstack(in_white))

    def drawn_at(self, new: Locations, rng: np.random.Generator) -> Self:
        anchors, points = self._anchors(), self._points(new)[0]
        fresh = points.take(np.flatnonzero(anchors.positions(points) < 0))
        if not len(fresh):
            return self
        columns = []
        for correlation, root, white in self._roots():
            given = Conditioning(root.solve(correlation.kernel_matrix(anchors, fresh)))
            # A smooth process leaves a covariance that is singular to rounding.
            spread = Root(given.covariance(correlation.kernel_matrix(fresh)), math.inf)
            columns.append(given.mean(white) + spread.dot(rng.standard_normal((len(fresh), white.shape[1]))))
        Z = np.vstack([self._at_anchors(), np.hstack(columns)])
        return copied(self, {"_beyond": (anchors.join(fresh), Z)})
