"""A checked co-kriging problem: the choice of its solver, and prediction tile by tile."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from cofield._memory import require_memory
from cofield._slips import warn
from cofield._typing import Array, ExecutorLike, TableLike
from cofield.fields.core._approximate_kernel import is_approximate
from cofield.fields.core._evaluation import axes_of, graph_of, is_markov, is_unbounded, variances_of
from cofield.fields.core._field import Field
from cofield.fields.parameters._access import bind, require_fixed
from cofield.fields.parameters._domains import whole_number
from cofield.fields.parameters._scales import Scales
from cofield.kriging._data import Data, Predictor, Targets, condition, tidy
from cofield.kriging._dense import DenseKriging
from cofield.kriging._input import Metric, read_data
from cofield.kriging._local import LocalKriging
from cofield.kriging._noise import error_covariances, read_noise, read_per_value
from cofield.kriging._sparse import SparseKriging
from cofield.kriging._trend import GivenCovariates, Means, Trend, require_estimable
from cofield.kriging._vecchia import VecchiaKriging, suits_vecchia
from cofield.space._ids import listing
from cofield.space._locations import Where

# Each task carries a copy of the solver to its worker, so there are few of them.
_MOST_TASKS = 32


class KrigingProblem:
    """The arguments that `cokrige` and `leave_one_out` share."""

    def __init__(
        self,
        field: Field,
        sites: Where,
        values: TableLike,
        mean: Means | None,
        noise: ArrayLike,
        trend: int,
        covariates: GivenCovariates | None,
        neighbours: int | None,
        time_scale: float | None,
        metric: Metric,
        known_variance: TableLike | float | None,
        weights: TableLike | float | None,
    ) -> None:
        if not isinstance(field, Field):
            raise TypeError(f"field must be a field, such as cf.Separable(correlation, T=T), not {field!r}")
        require_fixed(field)
        self.sites, self.values, self.names = read_data(sites, values, metric, field)
        if graph_of(field) is not None and self.sites.where.areas is None:
            raise ValueError("a field on a graph has no sites; predict areas with a Model")
        p = len(self.names)
        if (field.p or 1) != p:
            raise ValueError(f"the field has {field.p or 1} component(s) but values has {p} column(s)")
        weights = read_per_value(weights, "weights", 1, self.sites, self.names, ~np.isnan(self.values))
        self.values = np.where(weights > 0, self.values, np.nan)
        if not (observed := ~np.isnan(self.values)).any():
            raise ValueError("every value has a weight of 0, so there is nothing to predict from")
        known = read_per_value(known_variance, "known_variance", 0, self.sites, self.names, observed)
        #: The covariance of the errors of a row with no known variances and with weights of 1.
        self.noise = read_noise(noise, self.names)
        self.neighbours = None if neighbours is None else whole_number("neighbours", neighbours, 1)
        self.time_scale = time_scale
        if time_scale is not None and (neighbours is None or self.sites.where.time is None):
            warn("time_scale= only chooses neighbours= among sites that have times, so it has no effect here")
        self.trend = Trend(self.sites, self.values, self.names, mean, trend, covariates)
        if is_unbounded(field) and not self.trend.unknown.all():
            raise ValueError(
                "a field with an unbounded variogram has no mean, so it allows only ordinary or universal "
                "co-kriging: leave mean=None"
            )
        where = self.sites.where
        if "time" in axes_of(field) and where.time is not None:
            # As in a model, a random walk is centred on the data's times, whichever are predicted.
            field = bind(field, Scales(np.ones(p), where.distinct()[0]))
        #: The data's own rows, as targets.
        self.rows = Targets(where, self.trend.regressors(where, self.trend.covariates), np.arange(len(where)))
        rows, variables = np.nonzero(observed)
        y = (self.values - self.trend.offset)[rows, variables, None]
        design, labels = self.rows.design()[rows, variables], self.trend.labels()
        require_estimable(design, labels, "these data", "drop a covariate or lower the trend")
        errors = error_covariances(self.noise, known, weights)
        self.data = Data(field, where, rows, variables, y, design, labels, errors)

    def solver(self, data: Data, targets: Targets) -> Predictor:
        if self.neighbours is not None and self.neighbours < np.bincount(data.variables).max():
            return LocalKriging(data, self.neighbours, self.time_scale)
        if targets.points == 1 and suits_vecchia(data):
            return VecchiaKriging(data)
        return SparseKriging(data) if is_markov(data.field) else DenseKriging(data)

    def scales(self) -> Array:
        """A variance for each variable, beside which to judge what is zero to rounding."""
        data = self.data
        variances = variances_of(data.field, data.where.take(data.rows[:1]))[0].diagonal()
        return (
            variances
            + self.noise.diagonal()
            + (data.largest(data.y[:, 0] ** 2) if is_unbounded(data.field) else 0)
        )

    def predict(
        self, solver: Predictor, targets: Targets, executor: ExecutorLike | None, k: int = 1
    ) -> tuple[Array, Array]:
        """The (m, p, k) predictions less the offset, and their (m, p, p) error covariances."""
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor or a Dask client, not {executor!r}"
            )
        m, p = len(targets), self.data.p
        require_memory(8 * m * p * (p + k), f"the result at {m:,} sites", "predict fewer sites at a time")
        mean, covariance = np.empty((m, p, k)), np.empty((m, p, p))
        order = solver.order(targets.centres()) if isinstance(solver, LocalKriging) and m else np.arange(m)
        if (
            m > _tile(solver, targets)
            and isinstance(solver, SparseKriging)
            and is_approximate(self.data.field)
        ):
            # The approximation is made on the data and one tile, so tiles must not follow the rows' order.
            order = np.argsort(targets.centres().distinct()[1], kind="stable")
        # Tasks hold whole tiles, so the arithmetic is the same with and without an executor.
        tile = _tile(solver, targets)
        step = tile * (1 if executor is None else 1 + m // (tile * _MOST_TASKS))
        shares = [order[start : start + step] for start in range(0, m, step)]
        results = _run(solver, (targets.take(share) for share in shares), executor)
        for share, result in zip(shares, results, strict=True):
            mean[share], covariance[share] = result
        return mean, covariance

    def collocate(self, mean: Array, covariance: Array, values: Array) -> None:
        """Updates each target's prediction, in place, with the (m, p, k) values measured there."""
        p, scales = self.data.p, np.tile(self.scales(), 2)
        for start in range(0, len(mean), 10_000):
            tile = slice(start, start + 10_000)
            # The field and its measurements form one Gaussian vector, of which the second half is seen.
            joint = np.tile(covariance[tile], (2, 2))
            joint[:, p:, p:] += self.noise
            seen = np.concatenate([np.full_like(values[tile], np.nan), values[tile]], axis=1)
            both, joint, contradicted = condition(np.tile(mean[tile], (2, 1)), joint, seen, scales)
            if contradicted.any():
                rows = listing(start + np.flatnonzero(contradicted.any(axis=1)))
                raise ValueError(
                    f"collocated contradicts, in rows {rows} (counting from 0), values that are known "
                    "exactly there; give noise=, or NaN in those rows"
                )
            mean[tile], covariance[tile] = both[:, :p], tidy(joint[:, :p, :p])


def _tile(solver: Predictor, targets: Targets) -> int:
    """The sparse solver holds a tile's points at once, and every pair of those in one block."""
    k = targets.points
    return (
        max(min(solver.tile // k, 4_000_000 // k**2), 1) if isinstance(solver, SparseKriging) else solver.tile
    )


def _predict_tiles(solver: Predictor, targets: Targets) -> tuple[Array, Array]:
    step = _tile(solver, targets)
    tiles = (targets.take(slice(start, start + step)) for start in range(0, len(targets), step))
    means, covariances = zip(*map(solver.predict, tiles), strict=True)
    return np.concatenate(means), tidy(np.concatenate(covariances))


def _run(
    solver: Predictor, tasks: Iterator[Targets], executor: ExecutorLike | None
) -> Iterator[tuple[Array, Array]]:
    if executor is None:
        yield from (_predict_tiles(solver, task) for task in tasks)
        return
    futures = [executor.submit(_predict_tiles, solver, task) for task in tasks][::-1]
    try:
        while futures:
            yield futures.pop().result()
    finally:
        for future in futures:
            future.cancel()
