"""The chains that one tuning gives."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from cofield._typing import Array
from cofield.inference.mcmc._joint import JointTarget
from cofield.inference.mcmc._map_chain import MapChain
from cofield.inference.mcmc._path_chains import (
    JointPathChain,
    MarginalPathChain,
    PathChain,
    WhitenedPathChain,
)
from cofield.inference.mcmc._remix import Remix, remixes
from cofield.inference.mcmc._target import FollowingTarget, Target
from cofield.inference.mcmc._tuning import Tuning
from cofield.inference.solvers._latent import LatentSolver
from cofield.inference.solvers._solver import Solver


class Sampler:
    def __init__(self, solver: Solver, tuning: Tuning) -> None:
        self.tuning, self.joint = tuning, None
        self.target = (FollowingTarget if tuning.following else Target.of)(solver, tuning.expansion)
        if (dynamics := tuning.dynamics) is not None and dynamics.joint:
            assert isinstance(solver, LatentSolver)
            self.joint = JointTarget(solver, tuning.expansion, tuning.origin, dynamics.centred)
            if dynamics.shear is None:
                scales, moving = np.zeros(self.target.space.smooth), self.target.space.continuous_coordinates
                scales[moving] = np.linalg.norm(dynamics.root_at(tuning.origin[moving]), axis=1)
                self.tuning = replace(tuning, dynamics=replace(dynamics, shear=self.joint.shear(scales)))

    @cached_property
    def _remixes(self) -> list[Remix]:
        return remixes(self.target.solver, self.tuning)

    def path_chain(self, u: Array, auxiliary: Array) -> PathChain:
        if self.joint is not None:
            return JointPathChain(self.joint, self.tuning, u, auxiliary, self._remixes)
        if self.tuning.expansion is not None:
            return WhitenedPathChain(self.target, self.tuning, u, auxiliary, self._remixes)
        return MarginalPathChain(self.target, self.tuning, u, auxiliary)

    def at(self, u: Array, auxiliary: Array) -> MapChain | PathChain:
        if self.tuning.dynamics is None:
            return MapChain(self.target, self.tuning, u, auxiliary)
        return self.path_chain(u, auxiliary)

    def start(self, rng: np.random.Generator, spread: float) -> MapChain | PathChain:
        """A chain at a random start, up to `spread` times as dispersed as the posterior."""
        if self.tuning.dynamics is None:
            return MapChain.starting(self.target, self.tuning, rng, spread)
        return self.start_path_chain(rng, spread)

    def start_path_chain(self, rng: np.random.Generator, spread: float) -> PathChain:
        dynamics, moving = self.tuning.dynamics, self.target.space.continuous_coordinates
        assert dynamics is not None
        for attempt in range(40):
            u, share = self.tuning.origin.copy(), 0.8**attempt
            drawn = dynamics.coloured(spread * rng.standard_normal(len(moving)))
            u[moving] += share * (drawn - u[moving])
            if (point := self.target.at(u, None)).log_density == -math.inf:
                continue
            auxiliary = (
                self.target.start(point, rng) if self.joint is None else rng.standard_normal(self.joint.size)
            )
            chain = self.path_chain(u, share * auxiliary)
            if chain.point.log_density > -math.inf and chain.settle(rng):
                return chain
        raise RuntimeError("no valid starting point was found near the posterior's mode")
