"""CMA-ES on a policy's weights, where a candidate's fitness is its return over whole episodes."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from torchtpa.cmaes.internals import Internals
from torchtpa.cmaes.reasons import StopReason
from torchtpa.cmaes.rules.base import Probes
from torchtpa.cmaes.stopping import Tolerances
from torchtpa.cmaes.strategy import CMAES
from torchtpa.policies.observations import Moments
from torchtpa.rollouts.interface import Batch, Outcome, Shaping
from torchtpa.rollouts.seeds import Purpose, episode_seeds
from torchtpa.runs.score import maximised
from torchtpa.tasks.task import ENDLESS
from torchtpa.training.heuristics.alive_bonus import teaches_dying
from torchtpa.training.heuristics.stall import Stall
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

    saved = ("average", "moments", "episodes", "previous_episodes", "stall")

    def __init__(self, problem: Problem, spec: SearchSpec, moments: Moments) -> None:
        super().__init__(problem, spec, moments)
        self.own, self.limit = self.config.episodes, problem.env.limit
        self._require_memory(spec.popsize * self.own.max_episodes)
        self.rule = self.own.rule
        self.es = self._new_optimizer(spec.popsize)
        self.average = self.es.mean.cpu()  # the average of the recent means
        # Each candidate plays this many episodes now, and played that many a generation ago.
        self.episodes, self.previous_episodes = self.own.episodes, 0
        self.stall = Stall(self.own.stall_generations)
        self.outcomes: list[Outcome] = []  # the results so far of the present generation

    def ask(self, run: Counters, slots: Callable[[int], int]) -> Batch:
        weights = self.space.weights(self.es.ask())
        seed = self.config.seed
        first = run.generation * self.own.max_episodes
        common = episode_seeds(seed, Purpose.TRAINING, first, self.episodes)
        seeds = np.tile(common, (len(weights), 1))
        if len(weights) > self.es.popsize and self.rule.probes is Probes.LAGGED:
            first -= self.own.max_episodes  # The probes replay the episodes that chose their step.
            earlier = episode_seeds(seed, Purpose.TRAINING, first, self.previous_episodes)
            seeds[-2:] = np.resize(earlier, self.episodes)
        return Batch.of(
            weights,
            seeds,
            self.moments,
            hidden=self.spec.hidden,
            training=True,
            shaping=Shaping(run.alive_bonus, self.config.reward_clip, self.own.patience),
            uneven=run.uneven,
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
        outcomes, self.outcomes = self.outcomes, []
        outcome = Outcome.join(outcomes)
        # The statistics change only now, since the probes must see what the candidates saw.
        self._observe(outcome.moments)
        self.average = self.average.lerp(es.mean.cpu(), AVERAGED / (es.generation + AVERAGED - 1))
        run.uneven = bool(outcome.lengths.min() < outcome.lengths.max())
        self.previous_episodes = episodes
        self.stalled = self.stall.update(float(self._fitness(outcome).mean()))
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
            alive_bonus=run.alive_bonus,
            **es.metrics(),  # type: ignore[arg-type]
            episodes=episodes,
            episode_limit=horizon or (None if self.limit == ENDLESS else self.limit),
            horizon=horizon,
            met_nan=bool(np.isnan(outcome.returns).any()),
            building=outcome.building,
            notes=self._review_bonus(outcome, run),
        )

    @property
    def generations(self) -> int:  # type: ignore[override]
        return self.es.generation

    @property
    def popsize(self) -> int:
        return self.es.popsize

    @property
    def stop_reason(self) -> StopReason | None:
        return self.es.stop_reason

    @property
    def workload(self) -> tuple[float, int]:
        episodes = (self.es.popsize + 2) * self.episodes  # with the probes
        return episodes, episodes * self.limit

    def forget_returns(self) -> None:
        self.stall.recent = []
        Internals(self.es).forget_values()

    def snapshot(self, generation: int) -> Snapshot:
        return self._snapshot_of(self.es.mean, generation)

    def finalists(self, generation: int) -> list[Snapshot]:
        """Return the mean, and also its average, which noise shakes less."""
        averages = self.rule.probes is Probes.FRESH and self.es.generation > 1
        points = [self.es.mean, self.average] if averages else [self.es.mean]
        return [self._snapshot_of(point, generation) for point in points]

    def after_stall(self) -> str | None:
        """Double each candidate's episodes, if the user has allowed that with `max_episodes`."""
        if self.episodes >= self.own.max_episodes:
            return None
        self.episodes = min(2 * self.episodes, self.own.max_episodes)
        return f"Progress has stalled, so each candidate now plays {self.episodes} episodes."

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"optimizer": self.es.state_dict()}

    def load_state_dict(self, state: Mapping[str, Any], *convert: Any) -> None:
        super().load_state_dict(state)
        self.es = self._new_optimizer(state["optimizer"]["settings"]["popsize"])
        self.es.load_state_dict(state["optimizer"])

    def _fitness(self, outcome: Outcome) -> np.ndarray:
        """Return each policy's fitness, from those of its episodes."""
        return maximised(outcome.fitness.reshape(-1, self.episodes), self.config.cvar)

    def _horizon(self, run: Counters) -> int | None:
        """Return the step at which the user has asked for training episodes to be cut, if any."""
        s = self.own
        if not s.horizon_doubling:
            return s.horizon or None
        first = s.horizon or max(1, self.limit // 4)
        return int(first * 2 ** min(run.env_steps / s.horizon_doubling, MOST_DOUBLINGS))

    def _review_bonus(self, outcome: Outcome, run: Counters) -> list[str]:
        automatic = self.config.adapts_alive_bonus and not self.own.patience
        if not (run.alive_bonus and automatic and teaches_dying(outcome)):
            return []
        run.alive_bonus, self.stall.recent = run.alive_bonus / 2, []
        return [
            f"Ending an episode early would now pay off, so training takes only "
            f"{run.alive_bonus:.3g} out of each step's reward."
        ]

    def _new_optimizer(self, popsize: int) -> CMAES:
        s = self.own
        return CMAES(
            self.space.start.to(self.config.device),
            self.spec.sigma,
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

    def _require_memory(self, episodes: int) -> None:
        weights = 0 if self.config.stored["backend"] == "gymnasium" else len(self.space.origin)
        require_memory(
            episodes * (1000 + 8 * weights),
            CPU,
            f"A generation of {episodes:,} episodes",
            "Use a smaller --popsize or fewer --episodes.",
        )
