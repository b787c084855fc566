"""Convolutions of covariance functions."""

import math
from typing import Any

import numpy as np
from scipy.special import roots_jacobi

from cofield._typing import Array, Parameter
from cofield.fields.core._kernels import Kernel
from cofield.fields.parameters._domains import Domain
from cofield.fields.point._mixing import Repeated, variances_domain
from cofield.fields.point.correlations._base import Correlation
from cofield.fields.point.correlations._built_in import Exponential, Form, Gaussian, Matern, native_matrix
from cofield.space._locations import Locations

# Scaled to integrate to 1 over d dimensions, exp(−h² / v) is a normal density, and a Matérn correlation is
# the mixture of them with v = 4G / κ², G ~ Gamma(ν + d/2). Convolving adds the v, so the result is a mixture
# over one number, which is integrated to rounding error: pairs of a height at 0 and a correlation.
WeightedForms = list[tuple[float, Form]]


def _normal(weight: float, v: float, d: int) -> tuple[float, Form]:
    return weight * (math.pi * v) ** (-d / 2), ("powered", 2.0, v**-0.5)


def _two_materns(first: Form, second: Form, d: int) -> WeightedForms:
    """v = 4G (t / κ₁² + (1 − t) / κ₂²), where G is the sum of the gamma variables and t is beta."""
    (_, nu, decay), (_, other_nu, other_decay) = sorted([first, second], key=lambda form: form[2])
    a, b, span = nu + d / 2, other_nu + d / 2, 2 * math.log(other_decay / decay)
    decays, weights = np.array([decay]), np.ones(1)
    if span:
        # In the logarithm u of the bracket, few nodes are needed however far apart the decays are.
        nodes, weights = roots_jacobi(math.ceil(7 + span * (2.5 + math.sqrt(a + b) / 2)), b - 1, a - 1)
        u = span * (1 + nodes) / 2
        logs = u + (a - 1) * np.log(np.expm1(u) / u) + (b - 1) * np.log(-np.expm1(u - span) / (span - u))
        weights = weights * np.exp(logs - logs.max())
        decays, weights = other_decay * np.exp(-u / 2), weights / weights.sum()
    total = a + b - d / 2
    heights = (
        weights * (decays**2 / (4 * math.pi)) ** (d / 2) * math.exp(math.lgamma(total) - math.lgamma(a + b))
    )
    return [(height, ("matern", total, each)) for height, each in zip(heights, decays, strict=True)]


def _matern_and_gaussian(matern: Form, gaussian: Form, d: int) -> WeightedForms:
    """v = 4G / κ² + 1 / decay², by the trapezoid rule in log G."""
    shape, least = matern[1] + d / 2, gaussian[2] ** -2
    # The integrand's height grows as G falls, until the Gaussian's own width takes over.
    lowest = min(0.0, math.log(least * matern[2] ** 2 / (4 * shape))) - 36 / shape - 9 / math.sqrt(shape)
    offsets = np.arange(lowest, 5, (shape / 0.45 + 22) ** -0.5)
    weights = np.exp(-shape * (np.expm1(offsets) - offsets))
    spreads = 4 * shape * np.exp(offsets) / matern[2] ** 2 + least
    mixture = [_normal(*pair, d) for pair in zip(weights / weights.sum(), spreads, strict=True)]
    tallest = max(height for height, _ in mixture)
    return [pair for pair in mixture if pair[0] > 1e-17 * tallest]


def _convolve(first: Form, second: Form, d: int) -> WeightedForms:
    first, second = sorted([first, second])
    if second[0] == "matern":
        return _two_materns(first, second, d)
    if first[0] == "matern":
        return _matern_and_gaussian(first, second, d)
    return [_normal(1.0, first[2] ** -2 + second[2] ** -2, d)]


class CovarianceConvolution(Repeated):
    """C_lm(h) = σ_l σ_m c_lm(h) / √(c_ll(0) c_mm(0)), with c_lm(h) = ∫ ρ_l(h − t) ρ_m(t) dt.

    One process lies under all the components, which are smoother than the ρ_l: a Matérn's ν becomes 2ν + d/2.
    The field is therefore nearly singular without a nugget or noise.

    Args:
        correlations: An isotropic Matérn, exponential or Gaussian for each component. One alone is repeated.
        variance: Each component's σ².
    """

    correlations: Any
    variance: Parameter = None

    def domains(self) -> dict[str, Domain]:
        return {"variance": variances_domain()}

    def _require_item(self, item: Correlation) -> None:
        if type(item) not in (Matern, Exponential, Gaussian) or item.anisotropy is not None:
            raise ValueError(
                f"CovarianceConvolution takes an isotropic Matern, Exponential or Gaussian, not {item!r}; "
                "cf.KernelConvolution with knots= convolves any other"
            )

    def _each(self, d: int) -> tuple[list[Form], Array, WeightedForms]:
        """Each component's correlation, its variance, and that correlation convolved with itself."""
        given = self.correlations if self._given() else [self.correlations]
        forms = [correlation._form() for correlation in given]
        return (
            forms,
            np.broadcast_to(self.variance, len(forms)),
            [_convolve(form, form, d)[0] for form in forms],
        )

    def _blocks(self, where: Locations, other: Locations | None) -> list[list[Array]]:
        d, columns = where.sites.shape[1], None if other is None else other.sites
        forms, variances, own = self._each(d)
        factors = np.sqrt(variances / [height for height, _ in own])

        def block(a: int, b: int) -> Array:
            total: Any = 0.0
            for height, form in _convolve(forms[a], forms[b], d):
                total += factors[a] * factors[b] * height * native_matrix(form, where.sites, columns)
            return total

        lower = [[block(a, b) for b in range(a + 1)] for a in range(len(forms))]
        return [[lower[max(a, b)][min(a, b)] for b in range(len(forms))] for a in range(len(forms))]

    def _marginals(self, d: int) -> list[tuple[Array, Kernel]]:
        _, variances, own = self._each(d)
        kernels = [
            Matern(decay, nu) if family == "matern" else Gaussian(decay) for _, (family, nu, decay) in own
        ]
        return list(zip(np.diag(variances), kernels, strict=True))
