"""What warm-up hands to the chains."""

import math
from dataclasses import dataclass, replace

from cofield._typing import Array
from cofield.inference.mcmc._dynamics import Dynamics
from cofield.inference.mcmc._hops import Hop
from cofield.inference.mcmc._proposal import Proposal
from cofield.inference.problem._expansion import Expansion

#: Between stored draws.
MOST_SWEEPS = 20


@dataclass(frozen=True, eq=False)
class Move:
    """How the coordinates from `start` to `stop` are updated."""

    start: int
    stop: int
    proposal: Proposal
    #: The correlation between a proposal and the current point, in the white coordinates.
    persistence: float
    #: How many single coordinates are moved after it, on average.
    singles: float


@dataclass(frozen=True, eq=False)
class Tuning:
    """Everything that warm-up learns. It is frozen before any draw is kept."""

    moves: tuple[Move, ...]
    expansion: Expansion | None
    #: A valid value of u.
    origin: Array
    leapfrog_steps: int = 2
    sweeps_per_draw: int = 1
    #: In place of the moves, Hamiltonian paths.
    dynamics: Dynamics | None = None
    #: If there are several, each mode's centre and the lower root of its covariance.
    modes: tuple[tuple[Array, Array], ...] = ()
    #: Rough microseconds for a sweep.
    cost: float = math.inf
    #: Whether the quadratics follow θ, starting from `expansion`.
    following: bool = False
    #: Whether it was chosen in the belief that fixed quadratics are a sound guide.
    trusting: bool = False
    #: Those that follow each path or move.
    hops: tuple[Hop, ...] = ()

    def thinned(self, sweeps: int) -> "Tuning":
        """For chains that were too slow, perhaps through a trap in the tails of a proposal or of z."""
        moves = tuple(replace(move, singles=max(move.singles, 1.0)) for move in self.moves)
        steps = max(self.leapfrog_steps, 4)
        return self._costed(replace(self, moves=moves, leapfrog_steps=steps, sweeps_per_draw=sweeps))

    def with_hop(self, hop: Hop) -> "Tuning":
        return self._costed(replace(self, hops=(*self.hops, hop)))

    @property
    def is_joint(self) -> bool:
        return self.dynamics is not None and self.dynamics.joint

    @property
    def steady_hops(self) -> int:
        """How many cost an evaluation in every sweep."""
        return sum(hop.bulk is None for hop in self.hops)

    @property
    def hops_after_a_path(self) -> list[Hop]:
        """A fitted hop is tried twice. Along a ridge, the first try mostly succeeds."""
        return [*self.hops, *(hop for hop in self.hops if hop.ridge is None)]

    @property
    def tries_of_hops(self) -> int:
        """The evaluations that the steady ones take after a path."""
        return sum(hop.bulk is None for hop in self.hops_after_a_path)

    @property
    def _effort(self) -> float:
        """That of a sweep, in evaluations. One with a gradient counts as three."""
        if self.dynamics is None:
            return 1 + sum(move.singles for move in self.moves) + self.steady_hops
        return 3 * self.dynamics.steps + self.tries_of_hops

    def _costed(self, changed: "Tuning") -> "Tuning":
        return replace(changed, cost=self.cost * changed._effort / self._effort)


@dataclass(slots=True)
class Tally:
    accepted: int = 0
    evaluations: int = 0
    not_positive_definite: int = 0
