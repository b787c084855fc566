"""What penalised-complexity priors need of the model as a whole: one meaning, and a smoothness that moves."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cofield._typing import Array, Parameter
from cofield.fields.parameters._domains import Domain, Real
from cofield.fields.parameters._measures import MaternDecay, as_held
from cofield.fields.parameters._names import Path
from cofield.fields.parameters._scales import Scales
from cofield.priors import PCRange
from cofield.priors._access import quartiles_of
from cofield.priors._base import StatedPrior
from cofield.priors._penalised import decay_rate


@dataclass(frozen=True)
class _Range:
    """A decay κ for which κ^power is exponential, with `rate` at the smoothness `reference`."""

    decay: Path
    nu: Path
    power: float
    rate: float
    reference: float

    def terms(self, values: Mapping[Path, Any]) -> tuple[float, float]:
        """The factor by which ν multiplies the rate, and rate κ^power."""
        factor = (self.reference / values[self.nu]) ** (self.power / 2)
        return factor, self.rate * min(values[self.decay], 1e150) ** self.power


class RangePriors:
    """p(κ | ν) / p(κ | reference), for each decay with a `PCRange` prior whose smoothness ν is estimated.

    The decay's coordinates carry the denominator, so each parameter's value depends on its own alone.
    """

    def __init__(
        self,
        places: Mapping[Path, list[Path]],
        domains: Mapping[Path, Domain],
        declared: Mapping[Path, Parameter],
        scales: Mapping[Path, Scales],
    ) -> None:
        """`places` lists those that take each parameter's value, and `domains` has each place's own."""
        owners = {place: path for path, each in places.items() for place in each}

        def smoothness(decay: Path) -> Path | None:
            return owners.get((*decay[:-1], "nu"))

        def meaning(prior: StatedPrior, place: Path) -> tuple[Array | None, Path | None]:
            domain = domains[place]
            assert isinstance(domain, Real)
            moves = isinstance(domain.measures, MaternDecay) and not isinstance(domain.measures.nu, float)
            quartiles = quartiles_of(as_held(prior, domain.measures, scales[place]))
            return quartiles, smoothness(place) if moves else None

        self._ranges = []
        for path, each in places.items():
            value, domain = declared[path], domains[path]
            if not each or not isinstance(domain, Real):
                continue
            for entry in (value if isinstance(value, list) else [value]) if len(each) > 1 else ():
                if isinstance(entry, StatedPrior):
                    _require_one([meaning(entry, place) for place in each], entry)
            if not (isinstance(value, PCRange) and isinstance(domain.measures, MaternDecay)):
                continue
            # A class of the user's may have borrowed Matern's domain for its decay.
            nu = smoothness(path)
            single = nu is not None and not domains[nu].shape(declared[nu], scales[nu].p)
            if not (single or isinstance(domain.measures.nu, float)):
                raise ValueError(f"{value!r} needs a correlation with one smoothness, called nu")
            if nu is not None and single:
                d, reference = scales[path].dimension, domain.measures.reference
                rate = decay_rate(value, reference, d)
                self._ranges.append(_Range(path, nu, d / 2, rate, reference))

    def _moving(self, values: Mapping[Path, Any]) -> list[_Range]:
        return [each for each in self._ranges if each.nu in values]

    def log_density(self, values: Mapping[Path, Any]) -> float:
        terms = (each.terms(values) for each in self._moving(values))
        return sum(math.log(factor) - (factor - 1) * exponent for factor, exponent in terms)

    def add_gradient(self, totals: dict[Hashable, Any], values: Mapping[Path, Any]) -> None:
        for each in self._moving(values):
            factor, exponent = each.terms(values)
            in_logs = {each.decay: (1 - factor) * exponent, each.nu: (factor * exponent - 1) / 2}
            for path, slope in in_logs.items():
                totals[path] = totals.get(path, 0.0) + each.power * slope / values[path]

    def rescaled(self, drawn: Mapping[Path, Any], given: Mapping[Path, Any]) -> dict[Path, Any]:
        """All the values, with each decay that was drawn moved so that it keeps its range."""
        values = {**given, **drawn}
        for each in self._moving(values):
            if each.decay in drawn:
                values[each.decay] *= math.sqrt(values[each.nu] / each.reference)
        return values


def _require_one(meanings: list[tuple[Any, Path | None]], prior: StatedPrior) -> None:
    (quartiles, nu), *others = meanings
    if not all(other == nu and np.allclose(own, quartiles, rtol=1e-6, atol=0) for own, other in others):
        raise ValueError(
            f"a shared parameter has the prior {prior!r}, which means different things in its places, as it "
            "does for a variance and a precision, for two graphs, or for correlations that differ in "
            "smoothness or dimension; give it an ordinary prior, or give each place its own parameter"
        )
