"""CMA-ES on a policy's weights, where a candidate's fitness is its return over whole episodes."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchtpa.cmaes.internals import Internals
from torchtpa.cmaes.reasons import StopReason
from torchtpa.cmaes.rules import TPA, Rule, find_rule
from torchtpa.cmaes.rules.base import Probes
from torchtpa.cmaes.state import resized
from torchtpa.cmaes.stopping import Tolerances
from torchtpa.cmaes.strategy import CMAES
from torchtpa.policies.observations import Moments
from torchtpa.rollouts.interface import Batch, Outcome, Rollouts, Shaping
from torchtpa.rollouts.seeds import Purpose, episode_seeds
from torchtpa.runs.score import maximised
from torchtpa.settings.schema import Settings
from torchtpa.tasks.task import ENDLESS
from torchtpa.training.autotune.alive_bonus import teaches_dying
from torchtpa.training.autotune.horizon import Horizon, rank_correlation, scheduled_horizon
from torchtpa.training.autotune.schedule import Schedule
from torchtpa.training.autotune.stall import Stall
from torchtpa.training.base import Config, Counters, Generation, Problem, Search, Snapshot
from torchtpa.utils.devices import CPU, require_memory

AVERAGED = 12  # the average of the means rests on about the last 1/12 of the generations
ENOUGH_EPISODES = 4  # for a candidate, to tell one that seldom fails from one that often does


class EpisodeSearch(Search):
    """A search by whole episodes, which all candidates play on common random numbers."""

    saved = ("average", "moments", "schedule", "stall", "horizon")

    def __init__(self, problem: Problem, config: Config, moments: Moments) -> None:
        super().__init__(problem, config, moments)
        s, self.limit = self.settings, problem.limit
        assert s.episodes and s.max_episodes and s.stall_generations
        self._require_memory(config.popsize * s.max_episodes)
        self.rule = _rule(s)
        self.es = self._new_optimizer(config.popsize)
        self.average = self.es.mean.cpu()  # of the recent means
        self.schedule = Schedule(s.max_popsize or 0, s.episodes, s.max_episodes)
        self.stall = Stall(s.stall_generations)
        # The failures that `cvar` is there to find may come late in an episode.
        automatic = s.horizon == "auto" and not (s.horizon_doubling or s.patience or s.cvar)
        self.horizon = Horizon(0 if self.limit == ENDLESS else self.limit) if automatic else None

    def step(self, rollouts: Rollouts, run: Counters, deadline: float) -> Generation:
        es, begun, episodes = self.es, self.es.generation, self.schedule.episodes
        horizon, outcomes = self._horizon(run), []
        while es.generation == begun:  # twice, if the probes are a batch of their own
            outcomes.append(rollouts.run(self._batch(run, horizon, deadline)))
            fitness = self._fitness(outcomes[-1])
            probes = tuple(float(fitness[row]) for row in es.probe_rows)
            es.tell(fitness)

        outcome = Outcome.join(outcomes)
        self._observe(outcome.moments)  # only now: the probes must see what the candidates saw
        self.average = self.average.lerp(es.mean.cpu(), AVERAGED / (es.generation + AVERAGED - 1))
        run.uneven = bool(outcome.lengths.min() < outcome.lengths.max())
        returns = outcome.returns.reshape(-1, episodes).mean(1)[: es.popsize]
        return Generation(
            returns=np.sort(returns[np.isfinite(returns)]),
            lengths=outcome.lengths,
            infos=outcome.infos,
            steps=outcome.steps,
            probes=probes,
            figures=self._figures(horizon) | {"tuning/alive_bonus": run.alive_bonus},
            horizon=horizon,
            met_nan=bool(np.isnan(outcome.returns).any()),
            building=outcome.building,
            notes=[*self._autotune(outcome), *self._review_bonus(outcome, run)],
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
        episodes = (self.es.popsize + 2) * self.schedule.episodes  # with the probes
        return episodes, episodes * self.limit

    def forget_returns(self) -> None:
        self.stall.recent = []
        Internals(self.es).forget_values()

    def snapshot(self, generation: int) -> Snapshot:
        return self._snapshot_of(self.es.mean, generation)

    def finalists(self, generation: int) -> list[Snapshot]:
        """Noise shakes the mean about, and its average less so."""
        averages = self.rule.probes is Probes.FRESH and self.es.generation > 1
        points = [self.es.mean, self.average] if averages else [self.es.mean]
        return [self._snapshot_of(point, generation) for point in points]

    def after_stall(self) -> str | None:
        episodes, popsize = self.schedule.episodes, self.schedule.double(self.es.popsize)
        if popsize != self.es.popsize:
            state, self.es = self.es.state_dict(), self._new_optimizer(popsize)
            self.es.load_state_dict(resized(state, popsize))
            return f"Progress has stalled, so the population is now {popsize}."
        if self.schedule.episodes != episodes:
            now = self.schedule.episodes
            return f"Progress has stalled, so each candidate now plays {now} episodes."
        return None

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"optimizer": self.es.state_dict()}

    def load_state_dict(self, state: Mapping[str, Any], *convert: Any) -> None:
        super().load_state_dict(state)
        self.es = self._new_optimizer(state["optimizer"]["settings"]["popsize"])
        self.es.load_state_dict(state["optimizer"])

    def _batch(self, run: Counters, horizon: int | None, deadline: float) -> Batch:
        weights = self.space.weights(self.es.ask())
        seed = self.settings.seed
        schedule = self.schedule
        first = run.generation * schedule.max_episodes
        common = episode_seeds(seed, Purpose.TRAINING, first, schedule.episodes)
        seeds = np.tile(common, (len(weights), 1))
        if len(weights) > self.es.popsize and self.rule.probes is Probes.LAGGED:
            first -= schedule.max_episodes  # they play the episodes that chose their step
            earlier = episode_seeds(seed, Purpose.TRAINING, first, schedule.previous_episodes)
            seeds[-2:] = np.resize(earlier, schedule.episodes)
        return Batch.of(
            weights,
            seeds,
            self.moments,
            hidden=self.config.hidden,
            training=True,
            shaping=Shaping(run.alive_bonus, self.settings.reward_clip, self.settings.patience),
            uneven=run.uneven,
            horizon=horizon,
            marks=self.horizon.marks if self.horizon else (),
            deadline=deadline,
        )

    def _fitness(self, outcome: Outcome) -> np.ndarray:
        """Of each policy, from those of its episodes."""
        return maximised(outcome.fitness.reshape(-1, self.schedule.episodes), self.settings.cvar)

    def _horizon(self, run: Counters) -> int | None:
        if self.horizon is not None:
            return self.horizon.steps
        return scheduled_horizon(self.settings, self.limit, run.env_steps)

    def _autotune(self, outcome: Outcome) -> list[str]:
        """Watch for a stall, and adapt the horizon. Returns what it has changed."""
        horizon, episodes = self.horizon, self.schedule.episodes
        self.schedule.previous_episodes = episodes
        by_failing = rank_correlation(outcome.lengths, outcome.fitness) > 0.5
        self.is_noise_limited = by_failing and episodes < ENOUGH_EPISODES
        fitness = [float(self._fitness(outcome).mean())]  # at each length of episode, longest first
        if horizon is None:
            self.stalled = self.stall.update(fitness) is not None
            return []

        fitness += outcome.early.mean(0).tolist()
        fitness[: horizon.cut] = [math.nan] * horizon.cut
        before = horizon.halvings
        if self.es.generation > 1:  # the first had no statistics to normalise by
            columns = outcome.fitness, outcome.early, outcome.lengths
            horizon.update(
                *(c.reshape(-1, episodes, *c.shape[1:])[: self.es.popsize] for c in columns)
            )
        stalled_at = self.stall.update(fitness)
        self.stalled = stalled_at is not None and (stalled_at <= 1 or horizon.loses_nothing)
        if stalled_at and not self.stalled:  # first see whether longer episodes help
            horizon.lengthen(stalled_at)
        return [] if horizon.halvings == before else [horizon.in_words()]

    def _review_bonus(self, outcome: Outcome, run: Counters) -> list[str]:
        automatic = self.settings.alive_bonus == "auto" and not self.settings.patience
        if not (run.alive_bonus and automatic and teaches_dying(outcome)):
            return []
        run.alive_bonus, self.stall.recent = run.alive_bonus / 2, []
        return [
            f"Ending early would now pay off, so only {run.alive_bonus:.3g} is taken out of a step."
        ]

    def _figures(self, horizon: int | None) -> dict[str, float]:
        return {f"search/{name}": value for name, value in self.es.metrics().items()} | {
            "tuning/popsize": self.es.popsize,
            "tuning/episodes": self.schedule.episodes,
            "tuning/segments": 0,
            "tuning/hidden": self.config.hidden,
            "tuning/horizon": horizon or (self.horizon and self.horizon.length) or math.nan,
        }

    def _new_optimizer(self, popsize: int) -> CMAES:
        s = self.settings
        assert s.sigma_limits
        return CMAES(
            self.space.start.to(s.device),
            self.config.sigma,
            popsize=popsize,
            step_size=self.rule,
            covariance=s.covariance,
            decomposition=s.decomposition,
            sigma_limits=(s.sigma_limits[0], s.sigma_limits[1]),
            bounds=self.space.ranges and self.space.ranges.bounds(),
            maximize=True,
            seed=self.seed,
            tolerances=Tolerances(stagnation=100),
        )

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
