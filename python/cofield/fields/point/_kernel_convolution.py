"""Moving averages of underlying processes."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from cofield._typing import Array, Parameter
from cofield.fields.core._contract import SPACE, Support, WideKernel
from cofield.fields.core._kernels import Kernel
from cofield.fields.parameters._domains import Domain, Real
from cofield.fields.parameters._scales import Scales
from cofield.fields.point._base import between_components, require_spatial_kernel
from cofield.fields.point._mixing import Repeated, mixing_domain
from cofield.fields.point._surfaces import SurfaceLike, positive, require_surface
from cofield.fields.point.correlations._base import Correlation, coordinates
from cofield.fields.point.correlations._built_in import Gaussian
from cofield.fields.point.correlations._nonstationary import Nonstationary, offsets_between, overlaps
from cofield.priors import Normal
from cofield.space._locations import Locations
from cofield.space._sites import as_sites


def _stationary(kernel: Any) -> Any:
    return kernel.correlation if isinstance(kernel, Nonstationary) else kernel


def _shapes(kernel: Any, where: Locations) -> Array:
    """The Σ in whose metric a kernel measures distance: at each location, or (1, d, d) for them all."""
    if isinstance(kernel, Nonstationary):
        return kernel.shapes(where)
    d = where.sites.shape[1]
    axes = np.eye(d) if kernel.anisotropy is None else kernel.anisotropy._axes(d)
    return (axes @ axes.T)[None]


class KernelConvolution(Repeated):
    """w_l(s) = Σ_m A_lm ∫ k_l(s − t; s) u_m(t) dt, for independent processes u_m of variance 1.

    With `knots` the integral is the sum over them. Without, it is exact, and the kernels are Gaussian.

    Args:
        kernels: One for each component: a correlation function, whose parameters may be estimated; a
            `Nonstationary`, whose correlation takes the shape Σ(s) at s; or with knots a function
            k(offsets, sites) of arrays (n, r, d) and (n, 1, d). One alone is repeated.
        T: A Aᵀ, for as many underlying processes as components.
        A: In place of T, as in `LMC`. With one column, there is one process and A holds the σ_l.
        rank: The number of underlying processes, to have A estimated.
        knots: The (r, d) points t_j.
        correlation: That of the underlying processes, which are white noise unless it is given.
        stretch: A positive covariate's name or function of the sites x(s), with one value or p at each.
            The kernels at s are wider by the factor x(s)^ψ.
        psi: The exponent ψ.
        normalise: If true, kernels are scaled so that T_ll is the variance of w_l everywhere. If false, they
            have k(0) = 1, and the variance grows with their width. By default it is true without knots and
            false with them.
    """

    kernels: Any
    T: Parameter = None
    A: Parameter = None
    _: dataclasses.KW_ONLY
    rank: int | None = None
    knots: Any = None
    correlation: Kernel | None = None
    stretch: SurfaceLike | None = None
    psi: Parameter = 1.0
    normalise: bool | None = None
    _listed = "kernels"

    def __post_init__(self) -> None:
        if self.knots is not None:
            self.knots = as_sites(self.knots, "knots").copy()
        if self.correlation is not None:
            require_spatial_kernel(self, self.correlation)
            self._require_item(self.correlation)
        if self.stretch is not None:
            require_surface("stretch", self.stretch)
        elif self.psi != 1:
            raise ValueError("psi is the exponent of a stretch, so give stretch= too")
        if self.normalise not in (None, True, False):
            raise TypeError(f"normalise must be True or False, not {self.normalise!r}")
        super().__post_init__()

    def _require_item(self, item: Any) -> None:
        varies = isinstance(item, Nonstationary) and item is not self.correlation
        if self.knots is None and type(item.correlation if varies else item) is not Gaussian:
            raise ValueError(
                f"KernelConvolution integrates only cf.Gaussian kernels exactly, not {item!r}: give knots=, "
                "or use cf.CovarianceConvolution or cf.LMC([cf.Nonstationary(...), ...]) for Matérn ones"
            )
        if not (varies or item is self.correlation or (callable(item) and not isinstance(item, WideKernel))):
            raise TypeError(f"a kernel must be a correlation or a function k(offsets, sites), not {item!r}")

    @property
    def _is_normalised(self) -> bool:
        return self.knots is None if self.normalise is None else self.normalise

    def _bind(self, scales: Scales) -> Self:
        if self.knots is None and not self._is_normalised:
            # T is then a variance for each unit of the kernels' volume, and of the correlation's if any.
            d, length = scales.where.sites.shape[1], scales.extent / 8
            scales = Scales(
                scales.variance / length ** (d * (1 + (self.correlation is not None))), scales.where
            )
        return super()._bind(scales)

    def domains(self) -> dict[str, Domain]:
        exponent = {} if self.stretch is None else {"psi": Real(default=lambda _: Normal(0, 1))}
        return mixing_domain(self.T, self.A, self.rank) | exponent

    def supported_on(self) -> Support:
        return (
            super().supported_on()
            | SPACE
            | Support(covariates=(self.stretch,) if isinstance(self.stretch, str) else ())
        )

    def _T(self) -> Array:
        return self.T if self.A is None else self.A @ self.A.T

    def _widths(self, where: Locations) -> Array:
        """The factor by which each component's kernel is widened at each site, (p, n)."""
        p = len(self.kernels)
        if (stretch := self.stretch) is None:
            return np.ones((p, len(where)))
        memo = self._memo.beside(where.memo)
        values = memo.get(("stretch", p), lambda: positive("stretch", stretch, where, p))
        return np.broadcast_to(values.T**self.psi, (p, len(where)))

    def _blocks(self, where: Locations, other: Locations | None) -> list[list[Array]]:
        T = self._T()
        overlap = self._integral(where, other) if self.knots is None else self._sum(where, other)
        return between_components(len(T), other is None, lambda a, b: T[a, b] * overlap(a, b))

    def _covariances(self, where: Locations) -> list[Array]:
        """For each component the V, (n, d, d) or (1, d, d), for which its kernel is exp(−hᵀ V⁻¹ h)."""
        count = 1 if self.stretch is None else None
        return [
            _shapes(kernel, where) * (width[:count, None, None] / _stationary(kernel).decay) ** 2
            for kernel, width in zip(self.kernels, self._widths(where), strict=True)
        ]

    def _integral(self, where: Locations, other: Locations | None) -> Callable[[int, int], Array]:
        """exp(−hᵀV⁻¹h) is |πV|^½ times a normal density, and convolving those adds the V."""
        columns = where if other is None else other
        offsets = offsets_between(coordinates(where, other)[0], columns.sites)
        shared = np.zeros((1, len(offsets), len(offsets)))
        if self.correlation is not None:
            shared = _shapes(self.correlation, where) / _stationary(self.correlation).decay ** 2

        def scaled(V: Array) -> tuple[Array, Array]:
            """The process's correlation goes half to each side."""
            if self._is_normalised:
                return V + shared / 2, np.linalg.det(2 * V + shared) ** 0.25
            mass = 1.0 if self.correlation is None else np.linalg.det(np.pi * shared) ** 0.5
            return V + shared / 2, np.sqrt(mass * np.linalg.det(np.pi * V) / np.pi ** (len(offsets) / 2))

        first, second = (list(map(scaled, self._covariances(each))) for each in (where, columns))

        def overlap(a: int, b: int) -> Array:
            determinant, squares = overlaps(first[a][0], second[b][0], offsets)
            return np.outer(first[a][1], second[b][1]) / np.sqrt(determinant) * np.exp(-squares)

        return overlap

    def _sum(self, where: Locations, other: Locations | None) -> Callable[[int, int], Array]:
        between = None
        if self.correlation is not None:
            between = self.correlation.kernel_matrix(self._memo.get("knots", lambda: Locations(self.knots)))

        def scaled(weights: Array) -> Array:
            if not self._is_normalised:
                return weights
            # Dividing by the largest first spares the squares from underflow.
            if not (largest := np.abs(weights).max(axis=1, keepdims=True)).all():
                raise np.linalg.LinAlgError(
                    "a site is out of its kernel's reach of every knot; add knots there"
                )
            weights = weights / largest
            variances = (weights * (weights if between is None else weights @ between)).sum(axis=1)
            return weights / np.sqrt(variances)[:, None]

        left = list(map(scaled, self._weights(where)))
        right = left if other is None else list(map(scaled, self._weights(other)))
        if between is not None:
            left = [weights @ between for weights in left]
        return lambda a, b: left[a] @ right[b].T

    def _weights(self, where: Locations) -> list[Array]:
        """k_l(s − t_j; s) for each component, (n, r)."""
        sites, weights = where.sites, []
        if sites.shape[1] != self.knots.shape[1]:
            raise ValueError(
                f"the knots have {self.knots.shape[1]} coordinates and the sites {sites.shape[1]}"
            )
        knots = self._memo.get("knots", lambda: Locations(self.knots))
        for kernel, width in zip(self.kernels, self._widths(where)[:, :, None], strict=True):
            if isinstance(kernel, Nonstationary):
                nothing = np.zeros((1, sites.shape[1], sites.shape[1]))
                squares = overlaps(kernel.shapes(where), nothing, offsets_between(sites, self.knots))[1]
                values = kernel.correlation.correlation(np.sqrt(squares) / width)
            elif isinstance(kernel, Correlation):
                values = kernel.correlation(kernel._distances(where, knots) / width)
            else:
                values = kernel((sites[:, None] - self.knots) / width[:, None], sites[:, None])
            if np.shape(values) != (len(sites), len(knots)) or not np.isfinite(values).all():
                raise ValueError("a kernel must give a finite value for each site and knot, in shape (n, r)")
            weights.append(np.asarray(values, dtype=float))
        return weights

    def _marginals(self, d: int) -> list[tuple[Array, Kernel]] | None:
        if self.knots is not None or self.stretch is not None:
            return None
        kernels: list[Any] = [*self.kernels, *filter(None, [self.correlation])]
        if any(type(kernel) is not Gaussian or kernel.anisotropy for kernel in kernels):
            return None
        shared = sum(kernel.decay**-2 for kernel in kernels[len(self.kernels) :])
        decays = [(2 * kernel.decay**-2 + shared) ** -0.5 for kernel in self.kernels]
        variances = self.covariance(np.zeros((1, d))).diagonal()
        return list(zip(np.diag(variances), map(Gaussian, decays), strict=True))
