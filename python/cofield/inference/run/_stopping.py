"""Whether a run has gone far enough, and what to do if not."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from cofield._convergence import LARGEST_RHAT, LEAST_ESS_PER_CHAIN, diagnostics
from cofield._typing import Array
from cofield.inference.mcmc._tuning import Tuning
from cofield.inference.problem._parameters import ParameterSpace

#: A run that reaches this many draws of each chain is judged on them.
JUDGED_DRAWS = 1000
# The rough microseconds that a run may take when it is repeated, and when it is doubled.
_BUDGET, _LONGEST_RUN = 8e7, 1.2e9
# Beyond these, a run that has an aim is looked at before it has all its draws.
_SLOW_RUN = 6e8


class Remedy(Enum):
    """For chains that were too slow."""

    #: Keep every other one of the early draws, and go on with twice the work for each.
    DOUBLE = "going on"
    #: A chain that was trapped would spoil the rest of the run, so its draws go.
    RESTART = "starting again"
    #: Sweeps and hops are no cure for quadratics that were trusted wrongly.
    RETUNE = "tuning again"


def remedy_for(shortfall: float, tuning: Tuning, chains: int) -> tuple[Remedy, Tuning] | None:
    """And the tuning that it thins to. None if the run will do, or if no remedy is worth its cost."""
    sweeps, sweep_cost = tuning.sweeps_per_draw, tuning.thinned(1).cost * chains * JUDGED_DRAWS
    if shortfall > 2 and (most := int(_BUDGET / sweep_cost)) > sweeps:
        # Each remedy adds a hop, which mostly frees the chains. If one has not, the fault lies deeper.
        if tuning.trusting and tuning.steady_hops:
            return Remedy.RETUNE, tuning
        return Remedy.RESTART, tuning.thinned(min(sweeps * (5 if tuning.steady_hops else 2), most))
    if shortfall > 1 and max(2, shortfall / 4) * sweeps * sweep_cost <= _LONGEST_RUN:
        # Beside a map, the first hop and the single moves already double the work of a sweep.
        bare = any(move.singles < 1 for move in tuning.moves)
        return Remedy.DOUBLE, tuning.thinned(sweeps if bare else 2 * sweeps)
    return None


def draws_to_halve(shortfall: float) -> int:
    """For `Remedy.DOUBLE`. The work grows by their share: a quarter more than seems to be needed."""
    return round(JUDGED_DRAWS * min(1.25 * shortfall - 1, 1))


@dataclass(frozen=True)
class Aim:
    ess: int
    #: For each chain.
    most_draws: int

    def first_goal(self, draws: int, tuning: Tuning, chains: int) -> int:
        """A slow run is first judged where independent draws would meet the aim."""
        if _SLOW_RUN < tuning.cost * tuning.sweeps_per_draw * chains * draws < math.inf:
            draws = min(draws, max(math.ceil(self.ess / chains), LEAST_ESS_PER_CHAIN))
        return min(draws, self.most_draws)


@dataclass(frozen=True)
class Standing:
    """The worst of the parameters."""

    ess: float
    tail_ess: float
    r_hat: float
    chains: int

    @staticmethod
    def of(space: ParameterSpace, draws: Mapping[str, Array]) -> "Standing":
        columns = [draws[name].reshape(*draws[name].shape[:2], -1) for name in ("beta", *space.summarised)]
        values = np.moveaxis(np.concatenate(columns, axis=2), 2, 0)
        chains = values.shape[1]
        if not len(values):
            return Standing(math.inf, math.inf, 1.0, chains)
        if not (moving := np.ptp(values, axis=(1, 2)) > 0).any():
            return Standing(0.0, 0.0, math.inf, chains)
        found = diagnostics(values[moving])
        return Standing(
            float(np.nan_to_num(found["ess_bulk"]).min()),
            float(np.nan_to_num(found["ess_tail"], nan=math.inf).min()),
            float(np.nan_to_num(found["r_hat"], nan=math.inf).max()),
            chains,
        )

    def shortfall(self, ess: float) -> float:
        """How many times as long the chains need to be. R-hat's excess falls in proportion.

        The tails need only what keeps the summary from warning.
        """
        return max(
            ess / max(self.ess, 1e-3),
            min(ess, LEAST_ESS_PER_CHAIN * self.chains) / max(self.tail_ess, 1e-3),
            (self.r_hat - 1) / (LARGEST_RHAT - 1),
        )

    def slowness(self) -> float:
        """The shortfall that counts against the tuning. With few chains, much of it is often chance."""
        share = min(self.chains / 4, 1)
        steadier = replace(self, r_hat=1 + (self.r_hat - 1) * share, tail_ess=self.tail_ess / share**0.5)
        return steadier.shortfall(LEAST_ESS_PER_CHAIN * self.chains)

    def next_goal(self, aim: Aim, draws: int) -> int | None:
        """None if this will do."""
        if (shortfall := self.shortfall(aim.ess)) <= 1:
            return None
        return min(math.ceil(draws * min(max(1.1 * shortfall, 1.25), 2)), aim.most_draws)

    def __str__(self) -> str:
        return f"ESS {self.ess:,.0f} ({self.tail_ess:,.0f} in the tails), R-hat {self.r_hat:.3f}"
