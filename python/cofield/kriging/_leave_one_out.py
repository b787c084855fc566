"""Leave-one-out cross-validation of co-kriging."""

import contextlib
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from cofield._typing import Array, ExecutorLike, Indices, Mask, TableLike
from cofield.fields.core._evaluation import is_markov
from cofield.fields.core._field import Field
from cofield.kriging._data import Data, condition, tidy
from cofield.kriging._dense import DenseKriging
from cofield.kriging._input import Metric
from cofield.kriging._local import LocalKriging
from cofield.kriging._problem import KrigingProblem
from cofield.kriging._result import Predictions, text_table
from cofield.kriging._sparse import NOT_SPARSE, SparseKriging
from cofield.kriging._trend import GivenCovariates, Means
from cofield.space._ids import listing
from cofield.space._locations import Where


def leave_one_out(
    field: Field,
    sites: Where,
    values: TableLike,
    mean: Means | None = None,
    noise: ArrayLike = 0,
    *,
    by: Literal["site", "value"] = "site",
    known_variance: TableLike | float | None = None,
    weights: TableLike | float | None = None,
    trend: int = 0,
    covariates: GivenCovariates | None = None,
    neighbours: int | None = None,
    time_scale: float | None = None,
    metric: Metric = None,
    executor: ExecutorLike | None = None,
) -> "LeaveOneOut":
    """y_S − ŷ_S = B_SS⁻¹ (B y)_S with covariance B_SS⁻¹: each set S of values predicted from the others.

    B is the data's precision with the unknown mean integrated out, so one factorisation serves every set.
    The predictions are of the measurements, and their variances include the errors'. `by="site"` leaves out
    all the values at a site together, and `by="value"` one value alone. The other arguments are those of
    `cokrige`; `executor` is used with `neighbours`.
    """
    if by not in ("site", "value"):
        raise ValueError(f'by must be "site" or "value", not {by!r}')
    problem = KrigingProblem(
        field,
        sites,
        values,
        mean,
        noise,
        trend,
        covariates,
        neighbours,
        time_scale,
        metric,
        known_variance,
        weights,
    )
    data, observed = problem.data, ~np.isnan(problem.values)
    # By value, a row is left out whole and its other values are then put back.
    labels = data.where.distinct()[1] if by == "site" else np.arange(len(data.where))
    groups = _groups(labels[data.rows])
    _require_spare(data, groups)
    errors, covariance = np.zeros(observed.shape), np.zeros((*observed.shape, data.p))
    if problem.neighbours is None:
        _from_all(problem, groups, errors, covariance)
    else:
        rows = np.flatnonzero(observed.any(axis=1))
        solver = LocalKriging(data, problem.neighbours, time_scale, labels)
        prediction, covariance[rows] = problem.predict(solver, problem.rows.take(rows), executor)
        errors[rows] = np.nan_to_num(problem.values[rows] - problem.trend.offset - prediction[:, :, 0])
        covariance += data.noise
    if by == "value":
        remainder = _remainders(covariance, observed, problem.scales())
        errors, covariance = np.vecdot(remainder, errors[:, None]), remainder @ covariance @ remainder.mT
    covariance = np.where(observed[:, :, None] & observed[:, None], tidy(covariance), np.nan)
    return LeaveOneOut(problem, np.where(observed, errors, np.nan), covariance, by)


def _groups(labels: Indices) -> list[Indices]:
    """The positions that share a label, as the rows of one array for each size of group."""
    order = np.argsort(labels, kind="stable")
    _, starts, sizes = np.unique(labels[order], return_index=True, return_counts=True)
    return [order[starts[sizes == size, None] + np.arange(size)] for size in np.unique(sizes)]


def _require_spare(data: Data, groups: list[Indices]) -> None:
    """Refuses values without which the mean cannot be estimated: those of leverage 1."""
    if not data.design.shape[1]:
        return
    basis = np.linalg.qr(data.design)[0]
    for group in groups:
        needed = group[np.linalg.norm(basis[group], 2, axis=(1, 2)) > 1 - 1e-10]
        if needed.size:
            raise ValueError(
                f"without rows {listing(np.unique(data.rows[needed]))} (counting from 0) the mean cannot be "
                "estimated, so they cannot be left out; give mean=, or a simpler trend"
            )


def _from_all(problem: KrigingProblem, groups: list[Indices], errors: Array, covariance: Array) -> None:
    """Fills in each row's errors and their covariance."""
    data = problem.data
    found = _precision_blocks(data, groups)
    if found is None:
        for group in (group for alike in groups for group in alike):
            rows = np.unique(data.rows[group])
            others = data.take(np.delete(np.arange(len(data)), group))
            prediction, spread = DenseKriging(others).predict(problem.rows.take(rows))
            errors[rows] = np.nan_to_num(problem.values[rows] - problem.trend.offset - prediction[:, :, 0])
            covariance[rows] = spread + data.noise_in(rows)
        return
    weights, blocks = found
    for group, block in zip(groups, blocks, strict=True):
        inverse, rows, variables = np.linalg.inv(block), data.rows[group], data.variables[group]
        errors[rows, variables] = np.vecdot(inverse, weights[group][:, None])
        each, a, b = np.nonzero(rows[:, :, None] == rows[:, None])
        covariance[rows[each, a], variables[each, a], variables[each, b]] = inverse[each, a, b]


def _precision_blocks(data: Data, groups: list[Indices]) -> tuple[Array, list[Array]] | None:
    """None if some values imply others: the data then have no precision."""
    if is_markov(data.field):
        with contextlib.suppress(*NOT_SPARSE):
            return SparseKriging(data).precision_blocks(groups)
    dense = DenseKriging(data)
    return dense.precision_blocks(groups) if len(dense.data) == len(data) else None


def _remainders(covariance: Array, observed: Mask, scales: Array) -> Array:
    """M such that (M e)_j = e_j − E(e_j | the other observed entries), for each row's errors e."""
    p = len(scales)
    remainder = np.tile(np.eye(p), (len(covariance), 1, 1))
    for j in range(p):
        # Conditioning is linear, so doing it on unit vectors gives its weights.
        units = np.where((observed & (np.arange(p) != j))[:, :, None], np.eye(p), np.nan)
        remainder[:, j] -= condition(np.zeros_like(units), covariance, units, scales)[0][:, j]
    return remainder


class LeaveOneOut(Predictions):
    """What `leave_one_out` returns: a row for each row of the data, with NaN where nothing was observed."""

    def __init__(self, problem: KrigingProblem, residuals: Array, covariance: Array, by: str) -> None:
        super().__init__(problem.values - residuals, covariance, problem.names, problem.sites)
        #: (n, p): the values less their predictions.
        self.residuals = residuals
        self._by = by

    @property
    def zscores(self) -> Array:
        """(n, p): residual / sd, standard normal if the model is right; 0 for a value that others imply."""
        variance = self.variance
        return self.residuals / np.sqrt(np.where(variance == 0, np.inf, variance))

    @property
    def rmse(self) -> Array:
        """(p,): the root mean squared residual."""
        return np.sqrt(_average(self.residuals**2))

    def _per_variable(self) -> dict[str, Array]:
        return super()._per_variable() | {"residual": self.residuals, "zscore": self.zscores}

    def __repr__(self) -> str:
        columns = {
            "values": (~np.isnan(self.residuals)).sum(axis=0),
            "mean residual": _average(self.residuals),
        }
        columns |= {"rmse": self.rmse, "mean z²": _average(self.zscores**2)}
        return text_table(f"Leave-one-out by {self._by}", self.names, columns)


def _average(table: Array) -> Array:
    return np.ma.masked_invalid(table).mean(axis=0).filled(np.nan)
