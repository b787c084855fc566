"""Runs chains side by side, and keeps their draws whatever goes wrong."""

import hashlib
import math
import multiprocessing
import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from cofield._convergence import ConvergenceWarning
from cofield._memory import require_memory
from cofield._slips import warn
from cofield._typing import Array
from cofield.inference._reproducible import reproducibly
from cofield.inference.mcmc._hops import hop_from_draws
from cofield.inference.mcmc._scale_mixture import suits_scale_mixture
from cofield.inference.mcmc._target import Target
from cofield.inference.mcmc._tuning import Tuning
from cofield.inference.mcmc._warm_up import warm_up
from cofield.inference.run._chain import PREPARED, ChainState, Job, Prepared, Segment
from cofield.inference.run._checkpoint import Checkpoint
from cofield.inference.run._scheduler import Scheduler
from cofield.inference.run._stopping import JUDGED_DRAWS, Aim, Remedy, Standing, draws_to_halve, remedy_for
from cofield.inference.solvers._record import Recorder


@dataclass(frozen=True)
class Settings:
    chains: int
    #: None leaves it to the tuning, or to a checkpoint.
    warmup: int | None
    thin: int | None
    field_thin: int
    #: None asks for fresh entropy, or for a checkpoint's.
    entropy: int | None


def progress_bar(shown: bool, **options: Any) -> Any:
    from tqdm.auto import tqdm

    return tqdm(disable=not shown, **options)


def _fingerprint(recorder: Recorder, tuning: Tuning) -> tuple[str, float]:
    """Tells one model from another: by its responses, and by its posterior density at one point."""
    with reproducibly():
        density = Target.of(recorder.solver, tuning.expansion).at(tuning.origin, None).log_density
    return hashlib.sha256(recorder.solver.problem.y.tobytes()).hexdigest(), density


def _default_warmup(recorder: Recorder, tuning: Tuning) -> int:
    """A chain whose proposals are nearly independent forgets its start in a few draws."""
    forgetful = tuning.dynamics is None and all(move.persistence <= 0 for move in tuning.moves)
    return 15 if recorder.solver.is_heavy and forgetful else 50


def check_storage(recorder: Recorder, settings: Settings, draws: int) -> None:
    per_field = sum(map(math.prod, recorder.shapes.values()))
    values = (
        per_field * math.ceil(draws / settings.field_thin)
        + (recorder.solver.problem.parameters.size + 8) * draws
    )
    what = f"storing {settings.chains} × {draws:,} draws"
    require_memory(8.0 * settings.chains * values, what, "keep fewer draws of the field with field_thin=")


@dataclass(eq=False)
class Run:
    """The chains' states and the draws so far, in arrays of shape (chain, draw, ...)."""

    recorder: Recorder
    job: Job
    settings: Settings
    states: list[ChainState] = field(default_factory=list)
    draws: dict[str, Array] = field(default_factory=dict)
    failures: dict[int, BaseException] = field(default_factory=dict)
    goal: int = 0
    room: int = 0

    @staticmethod
    def start(recorder: Recorder, settings: Settings, progress: bool, checkpoint: Checkpoint | None) -> "Run":
        """Warms up, or takes the tuning from a checkpoint."""
        if checkpoint is None or not (checkpoint.exists and checkpoint.is_format_1):
            recorder = recorder.unfolded()
        if checkpoint is not None and checkpoint.exists:
            settings, tuning = Run._resume(recorder, settings, checkpoint)
        else:
            settings = replace(settings, entropy=np.random.SeedSequence(settings.entropy).entropy)  # type: ignore[arg-type]
            with (
                reproducibly(),
                progress_bar(progress, desc="Tuning", unit=" evaluations", leave=False) as bar,
            ):
                tuning = warm_up(recorder.solver, np.random.default_rng(settings.entropy), bar.update)
            tuning = replace(tuning, sweeps_per_draw=settings.thin or tuning.sweeps_per_draw)
        warmup = _default_warmup(recorder, tuning) if settings.warmup is None else settings.warmup
        job = Job(recorder.solver.problem, tuning, warmup, settings.field_thin)
        run = Run(recorder, job, replace(settings, warmup=warmup))
        run._begin(None if checkpoint is None or checkpoint.exists else checkpoint)
        return run

    def _begin(self, checkpoint: Checkpoint | None, segments: Sequence[Segment] = ()) -> None:
        seeds = np.random.SeedSequence(self.settings.entropy).spawn(self.settings.chains)
        self.states = [ChainState(dict(np.random.default_rng(seed).bit_generator.state)) for seed in seeds]
        for chain, segment in enumerate(segments):
            self.receive(chain, segment)
        if checkpoint is not None:
            model = _fingerprint(self.recorder, self.job.tuning)
            checkpoint.begin(asdict(self.settings) | {"model": model}, self.job.tuning, segments)

    @staticmethod
    def _resume(recorder: Recorder, settings: Settings, checkpoint: Checkpoint) -> tuple[Settings, Tuning]:
        saved, tuning = checkpoint.setup()
        digest, density = saved.pop("model")
        settings = replace(settings, entropy=saved["entropy"]) if settings.entropy is None else settings
        settings = replace(settings, warmup=saved["warmup"]) if settings.warmup is None else settings
        differing = [
            key.replace("entropy", "seed") for key, value in asdict(settings).items() if saved[key] != value
        ]
        same = len(tuning.origin) == recorder.solver.problem.parameters.size
        if same and tuning.expansion is not None:
            same = len(tuning.expansion.mean) == len(recorder.solver.problem.non_gaussian_rows)
        elif same and len(recorder.solver.problem.non_gaussian_rows):
            same = suits_scale_mixture(recorder.solver)
        if same:
            found = _fingerprint(recorder, tuning)
            if found[0] == digest and math.isclose(found[1], density, rel_tol=1e-9) and not differing:
                return settings, tuning
        other = " and ".join(differing) or "model or data"
        raise ValueError(
            f"the checkpoint {checkpoint.path} is of a run with another {other}; repeat that call, or choose "
            "another path"
        )

    def kept(self, chain: int) -> int:
        return max(self.states[chain].done - self.job.warmup, 0)

    def _length(self, name: str, draws: int) -> int:
        return math.ceil(draws / self.job.field_thin) if name in self.recorder.shapes else draws

    def _make_room(self, goal: int) -> None:
        """For `goal` draws of each chain, and any more that some chain has already."""
        count = max(goal, *map(self.kept, range(len(self.states))))
        check_storage(self.recorder, self.settings, count)
        before, self.draws, self.goal, self.room = self.draws, {}, goal, count
        for name, values in before.items():
            room = self._room(name, values[0])
            room[:, : values.shape[1]] = values[:, : room.shape[1]]

    def with_goal(self, goal: int) -> "Run":
        """A copy that is to reach `goal` draws of each chain."""
        longer = replace(self, states=list(self.states), failures=dict(self.failures))
        longer._make_room(goal)
        return longer

    def _room(self, name: str, like: Array) -> Array:
        if name not in self.draws:
            shape = len(self.states), self._length(name, self.room), *like.shape[1:]
            self.draws[name] = np.empty(shape, like.dtype)
        return self.draws[name]

    def receive(self, chain: int, segment: Segment) -> None:
        if (reached := segment.state.done - self.job.warmup) > self.room:
            goal = self.goal
            self._make_room(max(reached, self.room * 3 // 2))
            self.goal = goal
        for name, values in segment.draws.items():
            start = self._length(name, self.kept(chain))
            self._room(name, values)[chain, start : start + len(values)] = values
        self.states[chain] = segment.state

    def _advance(self, executor: Any, bar: Any, checkpoint: Checkpoint | None) -> bool:
        """Returns whether every chain that has not failed reached the goal."""
        total, stop = self.job.warmup + self.goal, multiprocessing.RawValue("b", 0)
        bar.total, bar.n = total * len(self.states), sum(min(state.done, total) for state in self.states)
        bar.refresh()
        if all(state.done >= total for state in self.states):
            return True
        PREPARED[self.job.token] = Prepared(self.job, self.recorder, stop)
        try:
            return Scheduler(self, executor, bar, checkpoint).run(stop) and len(self.failures) < len(
                self.states
            )
        finally:
            PREPARED.pop(self.job.token, None)

    def _halved(self, chain: int, early: int) -> Segment:
        """With every other one of the early draws. Those that have a field stay evenly spaced."""
        count, period = self.kept(chain), 2 * self.job.field_thin
        early = min(period * math.ceil(early / period), count)
        draws = {
            name: np.delete(
                each[chain, : self._length(name, count)], np.s_[1 : self._length(name, early) : 2], 0
            )
            for name, each in self.draws.items()
        }
        return Segment(replace(self.states[chain], done=self.job.warmup + count - early // 2), draws)

    def _applies_remedy(self, bar: Any, checkpoint: Checkpoint | None) -> bool:
        """Pilots can miss a slow tail. Returns whether the chains found one, and now have more to do."""
        if self.failures:
            return False
        space, draws = self.job.problem.parameters, self.result()[1]
        standing, chains = Standing.of(space, draws), self.settings.chains
        if (found := remedy_for(shortfall := standing.slowness(), self.job.tuning, chains)) is None:
            return False
        remedy, tuning = found
        bar.set_postfix_str(f"{remedy.value}, after {standing}")
        rng = np.random.default_rng(self.settings.entropy)
        if remedy is Remedy.RETUNE:
            tuning = warm_up(self.recorder.solver, rng, wary=True)
        elif hop := hop_from_draws(space, draws, rng):
            tuning = tuning.with_hop(hop)
        early = draws_to_halve(shortfall)
        segments = [self._halved(chain, early) for chain in range(chains) if remedy is Remedy.DOUBLE]
        self.job = Job(self.job.problem, tuning, self.job.warmup, self.job.field_thin)
        self._begin(checkpoint, segments)
        return True

    def _first_draws(self, executor: Any, bar: Any, checkpoint: Checkpoint | None) -> bool:
        """Runs to the draws on which the thinning is judged, and returns whether it got there."""
        goal, self.goal = self.goal, JUDGED_DRAWS
        try:
            return self._advance(executor, bar, checkpoint)
        finally:
            self.goal = goal

    def _goes_on(self, aim: Aim, bar: Any) -> bool:
        standing = Standing.of(self.job.problem.parameters, self.result()[1])
        bar.set_postfix_str(f"{standing}; aiming at {aim.ess:,}")
        if (goal := standing.next_goal(aim, self.goal)) is None:
            return False
        reason = f"max_draws={aim.most_draws:,}"
        if goal > self.goal:
            try:
                self._make_room(goal)
                return True
            except MemoryError as error:
                reason = f"the limit of memory ({error})"
        warn(
            f"stopped at {reason} with {standing}, short of until_ess={aim.ess:,}; fit.extend draws more",
            ConvergenceWarning,
        )
        return False

    def finish(
        self,
        executor: Any,
        progress: bool,
        checkpoint: Checkpoint | None = None,
        aim: Aim | None = None,
        judge: bool = False,
    ) -> None:
        """Advances every chain to the goal, and on to any aim. Ctrl-C, or a failure, ends in a warning."""
        judge, first_goal, going = judge and self.settings.thin is None, self.goal, True
        with reproducibly(), progress_bar(progress, desc="Sampling") as bar:
            while going:
                if judge and self.goal >= JUDGED_DRAWS:
                    going = self._first_draws(executor, bar, checkpoint)
                    # After a remedy, a run takes the path that one resumed from its checkpoint would.
                    if judge := going and self._applies_remedy(bar, checkpoint):
                        self.goal = first_goal
                else:
                    going = self._advance(executor, bar, checkpoint)
                    going = going and aim is not None and self._goes_on(aim, bar)
        if len(self.failures) == len(self.states):
            raise next(iter(self.failures.values()))
        for chain, error in self.failures.items():
            warnings.warn(f"chain {chain} failed and is left out: {error!r}", RuntimeWarning, stacklevel=4)

    def result(self) -> tuple[list[int], dict[str, Array]]:
        """The chains that have draws, and as many draws as all of those have."""
        chains = [
            chain for chain in range(len(self.states)) if self.kept(chain) and chain not in self.failures
        ]
        count = min(self.goal, *map(self.kept, chains))
        selected = slice(None) if len(chains) == len(self.states) else chains
        return chains, {
            name: values[selected, : self._length(name, count)] for name, values in self.draws.items()
        }
