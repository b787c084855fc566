"""Priors for covariance matrices."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack
from scipy.special import multigammaln, ndtri

import cofield._core as _core
from cofield._typing import Array
from cofield.priors._base import MatrixPrior, ScalarPrior, StatedPrior
from cofield.priors._coordinates import (
    LOG_ROOT_TWO_PI,
    Coordinates,
    Entries,
    Fixed,
    Mapped,
    RootLayout,
    from_log_odds,
)
from cofield.priors._penalised import PCSd, on_power_of_sd
from cofield.priors._scalar import InverseGamma, Uniform
from cofield.priors._vectors import vector_coordinates

# A variance, standard deviation or correlation within a matrix: a prior, or a number that fixes it.
Entry = ScalarPrior | float


def _from_root(prior: "InverseWishart | HuangWand", matrix: ArrayLike) -> float:
    matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
    root, failed = lapack.dpotrf(matrix, lower=1)
    if failed:
        return -math.inf
    return prior._coordinates(len(matrix)).log_density(root, 2 * float(np.log(np.diag(root)).sum()))


def _draw_inverse_wishart(df: float, scale: Array, rng: np.random.Generator) -> Array:
    """Bartlett: with scale = CCᵀ and BBᵀ ~ Wishart(df, I), the draw is C (BBᵀ)⁻¹ Cᵀ."""
    p = len(scale)
    bartlett = np.tril(rng.standard_normal((p, p)), -1) + np.diag(np.sqrt(rng.chisquare(df - np.arange(p))))
    half = np.linalg.solve(bartlett, np.linalg.cholesky(scale).T)
    return half.T @ half


@dataclass(frozen=True, eq=False, repr=False)
class InverseWishart(MatrixPrior):
    """p(Σ) ∝ |Σ|^(−(df + p + 1) / 2) exp(−tr(scale Σ⁻¹) / 2), as in SciPy.

    `scale` is a matrix, its diagonal, or a number that multiplies the identity. BUGS's Wishart(R, k) on
    the precision is InverseWishart(k, R) on the covariance.
    """

    df: float
    scale: Any = 1.0

    def __post_init__(self) -> None:
        scale = np.array(self.scale, dtype=float)
        scale = np.diag(scale) if scale.ndim == 1 else scale
        square = np.atleast_2d(scale)
        valid = square.ndim == 2 and len(square) == square.shape[1] and np.isfinite(square).all()
        if not (valid and np.allclose(square, square.T, atol=0) and np.linalg.eigvalsh(square)[0] > 0):
            raise ValueError(
                f"InverseWishart's scale must be symmetric positive definite, not {self.scale!r}"
            )
        object.__setattr__(self, "scale", scale if scale.ndim else float(scale))
        self._scale(len(square))

    @property
    def _dimension(self) -> int | None:
        return len(self.scale) if np.ndim(self.scale) else None

    def _scale(self, p: int) -> Array:
        if not p - 1 < self.df < math.inf:
            raise ValueError(f"InverseWishart needs df > {p - 1} for a {p} × {p} matrix, not {self.df}")
        return self.scale if np.ndim(self.scale) else self.scale * np.eye(p)

    def logpdf(self, x: ArrayLike) -> float:
        return _from_root(self, x)

    def _coordinates(self, p: int) -> "_Regressions":
        return _Regressions(self.df, self._scale(p))


class _Regressions(Coordinates):
    """Σ = U diag(σ²) Uᵀ with U unit lower triangular; the coordinates are log σ and U's entries.

    A column of the Cholesky factor then scales through one coordinate. With `unit`, σ₁ = 1 and the density
    is conditional on that.
    """

    def __init__(self, df: float, scale: Array, unit: bool = False) -> None:
        p = self.p = len(scale)
        self.df, self.scale, self.scale_root, self.first = df, scale, np.linalg.cholesky(scale), int(unit)
        self.size = p * (p + 1) // 2 - self.first
        rows, columns = np.tril_indices(p, -1)
        self.below = rows * p + columns
        self.ratios = np.sqrt(np.diag(scale)[rows] / np.diag(scale)[columns])
        self.native = _core.CovariancePrior.inverse_wishart(df, scale.ravel().tolist())
        self.root_layout = None if unit else RootLayout(True, scale.diagonal())
        # dΣ = Π 2 σ_j^(2(p − j)) d log σ_j dU, for j from 0.
        self.jacobian = (p - self.first) * math.log(2) + float(np.log(self.ratios).sum())
        self.constant = df / 2 * (np.linalg.slogdet(scale)[1] - p * math.log(2)) - multigammaln(df / 2, p)
        if unit:
            self.constant -= InverseGamma((df - p + 1) / 2, scale[0, 0] / 2).logpdf(1.0)

    def log_density(self, root: Array, logdet: float) -> float:
        whitened = lapack.dtrtrs(root, self.scale_root, lower=1)[0].ravel("K")
        return float(self.constant - (self.df + self.p + 1) / 2 * logdet - whitened.dot(whitened) / 2)

    def constrain(self, u: Array) -> tuple[Array, float]:
        matrix, density = self.native.constrain(np.append(0.0, u) if self.first else u)
        return matrix, density + self.constant + self.jacobian

    def pull_back(self, u: Array, gradient: Array) -> Array:
        return self.native.pull_back(np.append(0.0, u) if self.first else u, gradient)[self.first :]

    def unconstrain(self, value: Array) -> Array:
        root = np.linalg.cholesky(value)
        sd = np.diag(root)
        return np.concatenate([np.log(sd[self.first :]), (root / sd).take(self.below) / self.ratios])

    def draw(self, rng: np.random.Generator) -> Array:
        # σ₁ is independent of the other coordinates, so fixing it leaves their distribution alone.
        value = _draw_inverse_wishart(self.df, self.scale, rng)
        return self.constrain(self.unconstrain(value))[0] if self.first else value

    def centre(self) -> Array:
        return self.constrain(self.unconstrain(self.scale / self.df))[0]


@dataclass(frozen=True, eq=False, repr=False)
class UnitVariance(MatrixPrior):
    """An inverse Wishart prior given that Σ[component, component] = 1, which identifies a probit's scale."""

    prior: InverseWishart
    component: int = -1

    def __post_init__(self) -> None:
        if not isinstance(self.prior, InverseWishart):
            raise TypeError("UnitVariance takes an InverseWishart; in a Diagonal prior, give the number 1")

    @property
    def _dimension(self) -> int | None:
        return self.prior._dimension

    def _order(self, p: int) -> list[int]:
        if not -p <= self.component < p:
            raise ValueError(f"UnitVariance's component {self.component} is not among {p} components")
        return sorted(range(p), key=lambda j: j != self.component % p)

    def _regressions(self, p: int) -> _Regressions:
        order = self._order(p)
        return _Regressions(self.prior.df, self.prior._scale(p)[np.ix_(order, order)], unit=True)

    def logpdf(self, x: Any) -> float:
        p, k = len(x), self.component
        if not math.isclose(x[k][k], 1):
            return -math.inf
        marginal = InverseGamma((self.prior.df - p + 1) / 2, self.prior._scale(p)[k, k] / 2)
        return self.prior.logpdf(x) - marginal.logpdf(1.0)

    def _coordinates(self, p: int) -> Coordinates:
        order = self._order(p)
        forth, back = np.ix_(order, order), np.ix_(np.argsort(order), np.argsort(order))
        return Mapped(self._regressions(p), lambda value: value[back], lambda value: np.asarray(value)[forth])


@dataclass(frozen=True, eq=False, repr=False)
class HuangWand(MatrixPrior):
    """p(Σ) ∝ |Σ|^(−(df + 2p) / 2) Π_k (df (Σ⁻¹)_kk + 1 / scale_k²)^(−(df + p) / 2).

    Each standard deviation is half-t(df, scale_k), and with df = 2 each correlation is uniform
    (Huang and Wand 2013). `scale` is a number or one per component.
    """

    df: float = 2.0
    scale: Any = 1.0

    def __post_init__(self) -> None:
        scale = np.array(self.scale, dtype=float)
        if scale.ndim > 1 or not np.all(np.isfinite(scale) & (scale > 0)) or not 0 < self.df < math.inf:
            raise ValueError("HuangWand needs a positive df, and a positive scale or one per component")
        object.__setattr__(self, "scale", scale if scale.ndim else float(scale))

    @property
    def _dimension(self) -> int | None:
        return len(self.scale) if np.ndim(self.scale) else None

    def logpdf(self, x: ArrayLike) -> float:
        return _from_root(self, x)

    def _coordinates(self, p: int) -> "_Correlations":
        return _Correlations(self.df, np.broadcast_to(self.scale, p))


class _Correlations(Coordinates):
    """The coordinates are probits: of sd / (sd + scale), and of the partial correlations.

    The Huang–Wand prior is nearly independent in them, so a variance that nears zero makes no funnel.
    """

    def __init__(self, df: float, scale: Array) -> None:
        p = self.p = len(scale)
        self.df, self.scale, self.size = df, scale, p * (p + 1) // 2
        self.vanishing, self.root_layout, wishart_df = range(p), RootLayout(False, scale), df + p - 1
        each = math.lgamma((df + p) / 2) + wishart_df / 2 * math.log(df) - math.log(math.pi) / 2
        self.constant = p * each - float(np.log(scale).sum()) - multigammaln(wishart_df / 2, p)
        self.floor, self.native = scale**-2.0, _core.CovariancePrior.huang_wand(df, scale.tolist())
        self.jacobian = self.size * (math.log(2) - LOG_ROOT_TWO_PI)

    def log_density(self, root: Array, logdet: float) -> float:
        inverse = lapack.dtrtri(root, lower=1)[0]
        spread = np.log(self.df * (inverse * inverse).sum(0) + self.floor).sum()
        return float(self.constant - (self.df + 2 * self.p) / 2 * logdet - (self.df + self.p) / 2 * spread)

    def constrain(self, u: Array) -> tuple[Array, float]:
        matrix, density = self.native.constrain(u)
        return matrix, density + self.constant + self.jacobian

    def pull_back(self, u: Array, gradient: Array) -> Array:
        return self.native.pull_back(u, gradient)

    def unconstrain(self, value: Array) -> Array:
        root = np.linalg.cholesky(value)
        remaining = np.sqrt(np.cumsum(root[:, ::-1] ** 2, axis=1)[:, ::-1])
        below = np.tril_indices(self.p, -1)
        sizes = from_log_odds(np.log(remaining[:, 0] / self.scale))
        return np.concatenate([sizes, ndtri((1 + root[below] / remaining[below]) / 2)])

    def draw(self, rng: np.random.Generator) -> Array:
        mixing = rng.gamma(0.5, self.scale**2)
        return _draw_inverse_wishart(self.df + self.p - 1, np.diag(2 * self.df * mixing), rng)

    def centre(self) -> Array:
        return np.diag(self.scale**2 / 2)


def for_spread(entry: Entry, exponent: float, label: str) -> Entry:
    """A prior or number as that of sd^exponent."""
    if isinstance(entry, PCSd):
        return on_power_of_sd(entry, exponent)
    if isinstance(entry, StatedPrior):
        raise entry._misplaced(label, PCSd)
    return entry


def entry_coordinates(entry: Entry, index: int, length: int, lower: float, upper: float) -> Coordinates:
    if isinstance(entry, ScalarPrior):
        return entry._entry(index, length)._coordinates(lower, upper)
    return Fixed(float(entry))


def entry_logpdf(entry: Entry, value: float, index: int = 0, length: int = 1) -> float:
    if isinstance(entry, ScalarPrior):
        return entry._entry(index, length).logpdf(value)
    return 0.0 if math.isclose(value, entry) else -math.inf


@dataclass(frozen=True, eq=False, repr=False)
class Diagonal(MatrixPrior):
    """Σ = diag(v₁ … v_p): independent components.

    `variances` is one prior for each entry, or a list that may mix priors and numbers. Left out, each
    variance gets the default prior.
    """

    variances: Any = None

    def __post_init__(self) -> None:
        if self.variances is None:
            return
        if isinstance(self.variances, ScalarPrior):
            for_spread(self.variances, 2, "a variance")
            return
        if not np.iterable(self.variances):
            raise TypeError("Diagonal takes a prior, or a list with a prior or a number for each variance")
        object.__setattr__(self, "variances", list(self.variances))
        for entry in self.variances:
            for_spread(entry, 2, "a variance")
            if not (isinstance(entry, ScalarPrior) or (isinstance(entry, int | float) and entry >= 0)):
                raise ValueError(f"a variance in Diagonal must be a prior or a number >= 0, not {entry!r}")

    @property
    def _dimension(self) -> int | None:
        return len(self.variances) if isinstance(self.variances, list) else None

    def _entries(self, p: int) -> list[Entry]:
        if self.variances is None:
            raise ValueError("Diagonal() takes its priors from a Model's data; give them to use it alone")
        given = self.variances if isinstance(self.variances, list) else [self.variances] * p
        return [for_spread(entry, 2, "a variance") for entry in given]

    def logpdf(self, x: ArrayLike) -> float:
        x = np.atleast_2d(x)
        if np.count_nonzero(x - np.diag(np.diag(x))):
            return -math.inf
        return sum(entry_logpdf(entry, x[j, j], j, len(x)) for j, entry in enumerate(self._entries(len(x))))

    def _coordinates(self, p: int) -> Coordinates:
        entries = [entry_coordinates(entry, j, p, 0, math.inf) for j, entry in enumerate(self._entries(p))]
        return Mapped(vector_coordinates(entries), np.diag, np.diag)


@dataclass(frozen=True, eq=False, repr=False)
class SharedVariance(MatrixPrior):
    """Σ = v ((1 − r) I + r 11ᵀ): one variance v and one correlation r, each a prior or a number.

    The correlation is valid between −1 / (p − 1) and 1, and its prior is truncated to that range.
    """

    variance: Entry
    correlation: Entry = Uniform(-1, 1)  # noqa: RUF009 (priors are immutable)

    def __post_init__(self) -> None:
        self._of_variance()
        if isinstance(self.correlation, StatedPrior):
            raise self.correlation._misplaced("SharedVariance's correlation", None)

    def _of_variance(self) -> Entry:
        return for_spread(self.variance, 2, "SharedVariance's variance")

    def logpdf(self, x: ArrayLike) -> float:
        x = np.atleast_2d(x)
        variance, correlation = x[0, 0], x[-1, 0] / x[0, 0]
        if not np.allclose(x, variance * np.where(np.eye(len(x)), 1, correlation), atol=0):
            return -math.inf
        return entry_logpdf(self._of_variance(), variance) + entry_logpdf(self.correlation, correlation)

    def _coordinates(self, p: int) -> Coordinates:
        lowest, diagonal = -1 / max(p - 1, 1), np.eye(p, dtype=bool)
        correlation = self.correlation if p > 1 else 0.0
        if not isinstance(correlation, ScalarPrior) and not lowest < correlation < 1:
            raise ValueError(f"SharedVariance's correlation must lie between {lowest:.4g} and 1")
        pair = [
            entry_coordinates(self._of_variance(), 0, 1, 0, math.inf),
            entry_coordinates(correlation, 0, 1, lowest, 1),
        ]
        return Mapped(
            Entries(pair),
            lambda values: values[0] * np.where(diagonal, 1.0, values[1]),
            lambda matrix: np.array([np.mean(np.diag(matrix)), matrix[-1, 0] / matrix[0, 0]]),
            lambda values, G: np.array(
                [np.vdot(G, np.where(diagonal, 1.0, values[1])), values[0] * G[~diagonal].sum()]
            ),
        )
