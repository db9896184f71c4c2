"""CMA-ES on a policy's weights, where a candidate's fitness is its return over whole episodes."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from torchtpa.cmaes.internals import Internals
from torchtpa.cmaes.reasons import StopReason
from torchtpa.cmaes.rules import TPA, Probes, Rule, find_rule
from torchtpa.cmaes.stopping import Tolerances
from torchtpa.cmaes.strategy import CMAES
from torchtpa.policies.observations import Moments
from torchtpa.rollouts.interface import Batch, Outcome, Shaping
from torchtpa.rollouts.seeds import Purpose, episode_seeds
from torchtpa.runs.score import maximised
from torchtpa.settings.schema import Settings
from torchtpa.tasks.task import ENDLESS
from torchtpa.training.config import for_turn_of_episodes
from torchtpa.training.methods.base import (
    Counters,
    GenerationStats,
    Method,
    Problem,
    SearchSpec,
    Snapshot,
)
from torchtpa.utils.devices import CPU, require_memory

# The average of the means rests on about the last 1/12 of the generations.
AVERAGED = 12
# So many doublings of a horizon outgrow any episode, and are still far from overflow.
MOST_DOUBLINGS = 40


class Episodes(Method):
    """A search by whole episodes, which all candidates play on common random numbers."""

    saved = ("spec", "average", "moments", "episodes", "previous_episodes", "uneven", "stall")

    def __init__(self, problem: Problem, spec: SearchSpec, moments: Moments) -> None:
        super().__init__(problem, spec, moments)
        if self.settings.fitness == "auto":
            self.settings = for_turn_of_episodes(self.settings, self.space)
        s: Any = self.settings
        self.most_episodes, self.window = s.max_episodes, s.stall_generations
        self.rule = _rule(s)
        self.begin_with(s.popsize)
        # Each candidate plays this many episodes now, and played that many a generation ago.
        self.episodes, self.previous_episodes = int(s.episodes), 0
        self.uneven = True  # whether the last generation's episodes differed in length
        self.outcomes: list[Outcome] = []  # the results so far of the present generation

    def begin_with(self, popsize: int) -> None:
        """Start CMA-ES from the first weights, with this many candidates in a generation."""
        s: Any = self.settings
        self._require_memory(popsize * self.most_episodes)
        self.es = CMAES(
            self.space.start.to(s.device),
            s.sigma,
            popsize=popsize,
            step_size=self.rule,
            covariance=s.covariance,
            decomposition=s.decomposition,
            sigma_limits=s.sigma_limits,
            bounds=self.space.ranges and self.space.ranges.bounds(),
            maximize=True,
            seed=self.seed,
            tolerances=Tolerances(stagnation=100),
        )
        self.average = self.es.mean.cpu()  # the average of the recent means

    def ask(self, run: Counters, slots: Callable[[int], int]) -> Batch:
        s, weights = self.settings, self.space.weights(self.es.ask())
        first = run.generation * self.most_episodes
        common = episode_seeds(s.seed, Purpose.TRAINING, first, self.episodes)
        seeds = np.tile(common, (len(weights), 1))
        if len(weights) > self.es.popsize and self.rule.probes is Probes.LAGGED:
            first -= self.most_episodes  # The probes replay the episodes that chose their step.
            earlier = episode_seeds(s.seed, Purpose.TRAINING, first, self.previous_episodes)
            seeds[-2:] = np.resize(earlier, self.episodes)
        return Batch.of(
            weights,
            seeds,
            self.moments,
            hidden=self.spec.hidden,
            training=True,
            shaping=Shaping(s.alive_bonus, s.reward_clip or 0.0, s.patience or 0),
            uneven=self.uneven,
            horizon=self._horizon(run),
        )

    def tell(self, result: Outcome, run: Counters) -> GenerationStats | None:
        es, begun, episodes = self.es, self.es.generation, self.episodes
        horizon, fitness = self._horizon(run), self._fitness(result)
        probes = tuple(float(fitness[row]) for row in es.probe_rows)
        es.tell(fitness)
        self.outcomes.append(result)
        if es.generation == begun:  # The probes are a batch of their own.
            return None
        outcome, self.outcomes = Outcome.join(self.outcomes), []
        # The statistics change only now, since the probes must see what the candidates saw.
        self._observe(outcome.moments)
        self.average = self.average.lerp(es.mean.cpu(), AVERAGED / (es.generation + AVERAGED - 1))
        self.uneven = bool(outcome.lengths.min() < outcome.lengths.max())
        self.previous_episodes = episodes
        self.stall.add([float(self._fitness(outcome).mean())])
        self.stalled = len(self.stall.latest) >= self.window and self.stall.close_window()
        returns = outcome.returns.reshape(-1, episodes).mean(1)[: es.popsize]
        return GenerationStats(
            returns=np.sort(returns[np.isfinite(returns)]),
            lengths=outcome.lengths,
            infos=outcome.infos,
            steps=outcome.steps,
            probes=probes,
            fitness="episode",
            popsize=es.popsize,
            hidden=self.spec.hidden,
            **es.metrics(),  # type: ignore[arg-type]
            episodes=episodes,
            episode_limit=horizon or (None if self.limit == ENDLESS else self.limit),
            horizon=horizon,
            met_nan=bool(np.isnan(outcome.returns).any()),
            building=outcome.building,
            notes=self._double_episodes() if self.stalled else [],
        )

    @property
    def sigma(self) -> float:
        return self.es.sigma

    @property
    def stop_reason(self) -> StopReason | None:
        return self.es.stop_reason

    @property
    def workload(self) -> tuple[float, int]:
        episodes = (self.es.popsize + 2) * self.episodes  # with the probes
        return episodes, episodes * self.limit

    def describe(self) -> str:
        model = "diagonal covariance, " if self.settings.covariance == "diagonal" else ""
        return f"population {self.es.popsize:,}, {model}{self.settings.step_size}"

    def forget_returns(self) -> None:
        super().forget_returns()
        Internals(self.es).forget_values()

    def finalists(self, generation: int) -> list[Snapshot]:
        """Return the mean, and also its average, which noise shakes less."""
        averages = self.rule.probes is Probes.FRESH and self.es.generation > 1
        points = [self.es.mean, self.average] if averages else [self.es.mean]
        return [self._snapshot_of(self.space.weights(point), generation) for point in points]

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"optimizer": self.es.state_dict()}

    def load_state_dict(self, state: Mapping[str, Any], *convert: Any) -> None:
        self.begin_with(state["optimizer"]["settings"]["popsize"])
        self.es.load_state_dict(state["optimizer"])
        super().load_state_dict(state)

    def _double_episodes(self) -> list[str]:
        """Double each candidate's episodes, as far as `max_episodes` allows. Return any note."""
        if self.episodes >= self.most_episodes:
            return []
        self.episodes = min(2 * self.episodes, self.most_episodes)
        return [f"Progress has stalled, so each candidate now plays {self.episodes} episodes."]

    def _fitness(self, outcome: Outcome) -> np.ndarray:
        """Return each policy's fitness, from those of its episodes."""
        return maximised(outcome.fitness.reshape(-1, self.episodes), self.settings.cvar)

    def _horizon(self, run: Counters) -> int | None:
        """Return the step at which the user has asked for training episodes to be cut, if any."""
        s = self.settings
        if not s.horizon_doubling:
            return s.horizon
        first = s.horizon or max(1, self.limit // 4)
        return int(first * 2 ** min(run.env_steps / s.horizon_doubling, MOST_DOUBLINGS))

    def _require_memory(self, episodes: int) -> None:
        weights = 0 if self.settings.backend == "gymnasium" else len(self.space.origin)
        require_memory(
            episodes * (1000 + 8 * weights),
            CPU,
            f"A generation of {episodes:,} episodes",
            "Use a smaller --popsize or fewer --episodes.",
        )


def _rule(s: Settings) -> Rule:
    if s.step_size not in ("tpa", "tpa-lagged"):
        return find_rule(s.step_size)
    lagged = s.step_size == "tpa-lagged"
    return TPA(s.alpha, s.probe_width, s.beta, s.smoothing, lagged, s.postpone_mean)
