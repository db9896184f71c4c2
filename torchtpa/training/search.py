"""The search over policies: it asks for episodes, and is told how they went."""

import copy
import math
import time
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from torchtpa.cmaes.reasons import StopReason
from torchtpa.cmaes.strategy import CMAES
from torchtpa.devices import CPU, require_memory
from torchtpa.policies.observations import Moments
from torchtpa.rollouts.interface import Batch, Outcome
from torchtpa.rollouts.seeds import Purpose, episode_seeds
from torchtpa.training.episodes import EpisodeCount
from torchtpa.training.judge import Contender
from torchtpa.training.subspace import Subspace

MOST_DOUBLINGS = 40  # of the horizon: longer than any episode, and far from overflow
COUNTERS = ("generation", "env_steps", "restarts", "uneven")


@dataclass(frozen=True)
class Generation:
    returns: np.ndarray  # of the candidates that met no NaN, by the task's own reward, worst first
    probes: tuple[float, ...]  # plus and minus, as they were compared; empty without probes
    outcome: Outcome
    seconds: float

    @property
    def mean_return(self) -> float:
        return float(self.returns.mean()) if len(self.returns) else math.nan

    @property
    def promise(self) -> float:
        """The return of the best quarter: a fair guess at how their mean will do."""
        best = self.returns[len(self.returns) * 3 // 4 :]
        return float(best.mean()) if len(best) else math.nan


@dataclass(frozen=True)
class SearchPlan:
    new_optimizer: Callable[..., CMAES]  # from a start, a `popsize` and a `seed`
    popsize: int
    episodes: EpisodeCount  # as it starts
    horizon: int | None
    horizon_doubling: int | None
    restarts: int
    seed: int
    episode_bytes: int


class PolicySearch:
    outcomes: list[Outcome]  # of the generation under way

    def __init__(self, plan: SearchPlan, space: Subspace, moments: Moments) -> None:
        self.plan, self.space, self.moments = plan, space, moments
        self.generation = self.env_steps = self.restarts = 0
        self.uneven = True
        self.warned = False
        self._begin()

    def ask(self) -> Batch:
        """The episodes to play next: of the candidates, of the probes, or of both."""
        if not self.in_generation:
            if self.es.stop_reason is not None and self.restarts < self.plan.restarts:
                self.restarts += 1
                self._begin()
            self.began = time.perf_counter()
        points = self.space.weights(self.es.ask())
        seeds = self._seeds(len(points))
        return Batch.of(
            points, seeds, self.moments, training=True, uneven=self.uneven, horizon=self.horizon
        )

    def tell(self, outcome: Outcome) -> Generation | None:
        """None while the generation's probes have yet to play."""
        es, episodes, begun = self.es, self.episodes.now, self.es.generation
        values = outcome.shaped.reshape(-1, episodes).mean(1)
        self.outcomes.append(outcome)
        probes = tuple(float(values[row]) for row in es.probe_rows)
        es.tell(values)
        if es.generation == begun:
            return None

        outcome, self.outcomes = Outcome.join(self.outcomes), []
        self.moments += outcome.moments  # only now: the probes must see what the candidates saw
        self.generation += 1
        self.env_steps += int(outcome.lengths.sum())
        self.uneven = bool(outcome.lengths.min() < outcome.lengths.max())
        self.episodes.update(float(outcome.shaped.mean()))
        self._warn_of_broken(outcome)
        returns = outcome.returns.reshape(-1, episodes).mean(1)[: es.popsize]
        usable = np.sort(returns[np.isfinite(returns)])
        return Generation(usable, probes, outcome, time.perf_counter() - self.began)

    @property
    def in_generation(self) -> bool:
        return bool(self.outcomes)

    @property
    def contender(self) -> Contender:
        """The search mean, as a policy."""
        return Contender(self.space.weights(self.es.mean).cpu(), self.moments, self.generation)

    @property
    def horizon(self) -> int | None:
        """It follows the steps so far and never the budget, which may change on resuming."""
        s = self.plan
        if s.horizon is None or s.horizon_doubling is None:
            return s.horizon
        return int(s.horizon * 2 ** min(self.env_steps / s.horizon_doubling, MOST_DOUBLINGS))

    @property
    def has_no_usable_return(self) -> bool:
        exhausted = self.restarts >= self.plan.restarts
        # Only by what this process has seen, so that a run resumes once its environment is mended.
        return exhausted and self.warned and self.es.stop_reason is StopReason.NO_FINITE_VALUE

    def export(self) -> dict[str, Any]:
        parts = {"optimizer": self.es.state_dict(), "moments": self.moments.export()}
        parts["episodes"] = asdict(self.episodes)
        return parts | {name: getattr(self, name) for name in COUNTERS}

    def restore(self, stored: dict[str, Any]) -> None:
        for name in COUNTERS:
            setattr(self, name, stored[name])
        self.moments = Moments.restore(stored["moments"])
        self._begin()
        self.episodes = EpisodeCount(**copy.deepcopy(stored["episodes"]))
        self.es.load_state_dict(stored["optimizer"])

    def _seeds(self, rows: int) -> np.ndarray:
        """Every candidate plays the same seeds, and the probes those that selected their step."""
        seed, count = self.plan.seed, self.episodes
        first = self.generation * count.most
        table = np.tile(episode_seeds(seed, Purpose.TRAINING, first, count.now), (rows, 1))
        if rows > self.es.popsize:  # lagged probes, which belong to the generation before
            earlier = episode_seeds(seed, Purpose.TRAINING, first - count.most, count.before)
            table[-2:] = np.resize(earlier, count.now)
        return table

    def _begin(self) -> None:
        plan, popsize = self.plan, self.plan.popsize << self.restarts
        require_memory(
            popsize * plan.episodes.most * plan.episode_bytes,
            CPU,
            f"A generation of {popsize * plan.episodes.most:,} episodes",
            "Use a smaller --popsize or fewer --episodes.",
        )
        seed = int(np.random.SeedSequence([plan.seed, self.restarts]).generate_state(2)[1])
        self.es = plan.new_optimizer(self.space.start, popsize=popsize, seed=seed)
        self.episodes = copy.deepcopy(plan.episodes)
        self.outcomes = []

    def _warn_of_broken(self, outcome: Outcome) -> None:
        if not self.warned and np.isnan(outcome.returns).any():
            self.warned = True
            warnings.warn(
                f"The environment gave a NaN or infinite reward or observation in generation "
                f"{self.generation}. Candidates that meet one rank last; this is said only once.",
                stacklevel=1,
            )
