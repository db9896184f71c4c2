"""The search over policies: one generation at a time, from `ask` through rollouts to `tell`."""

import copy
import math
import time
import warnings
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtpa.cmaes.constants import default_popsize
from torchtpa.cmaes.reasons import StopReason
from torchtpa.cmaes.step_size import TPA, Rule
from torchtpa.cmaes.stopping import Tolerances
from torchtpa.cmaes.strategy import CMAES
from torchtpa.errors import InputError
from torchtpa.memory import require_memory
from torchtpa.policies.observations import Moments
from torchtpa.rollouts.interface import Batch, Outcome, Rollouts
from torchtpa.training.episodes import DEFAULT_WINDOW, WINDOW, EpisodeCount
from torchtpa.training.seeds import Purpose, episode_seeds
from torchtpa.training.settings import Settings, nearest_sigma
from torchtpa.training.subspace import Subspace

SIGMA_RANGE = 1000  # on noisy returns ln σ wanders, and an argmax policy never pushes back
SMALLEST_DEFAULT_POPSIZE = 16
MOST_DEFAULT_EPISODES = 16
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


def search_defaults(settings: Settings, inputs: int, n: int) -> dict[str, Any]:
    # On normalised inputs, this spreads a linear policy's first actions over half their range.
    sigma = settings.sigma or nearest_sigma(round(0.5 / inputs**0.5, 4), settings.sigma_limits)
    limits = sigma / SIGMA_RANGE, sigma * SIGMA_RANGE
    popsize = settings.popsize or max(default_popsize(n), SMALLEST_DEFAULT_POPSIZE)
    episodes = settings.episodes or 1
    most = settings.max_episodes or settings.episodes or MOST_DEFAULT_EPISODES
    if most < episodes:
        raise InputError(f"--max-episodes ({most}) must be at least --episodes ({episodes}).")
    stall = settings.stall_generations or (WINDOW if settings.max_episodes else DEFAULT_WINDOW)
    return {
        "sigma": sigma,
        "sigma_limits": settings.sigma_limits or limits,
        "popsize": popsize,
        "episodes": episodes,
        "max_episodes": most,
        "stall_generations": stall,
    }


class PolicySearch:
    def __init__(self, settings: Settings, space: Subspace, moments: Moments) -> None:
        self.settings, self.space, self.moments = settings, space, moments
        self.generation = self.env_steps = self.restarts = 0
        self.uneven = True
        self.warned = False
        self.episodes = self._first_episode_count()
        self.es = self._new_optimizer()

    def step(self, rollouts: Rollouts) -> Generation:
        if self.es.stop_reason is not None and self.restarts < self.settings.restarts:
            self.restarts += 1
            self.episodes = self._first_episode_count()
            self.es = self._new_optimizer()
        es, episodes = self.es, self.episodes.now
        outcomes: list[Outcome] = []
        probes: tuple[float, ...] = ()
        begun, began = es.generation, time.perf_counter()
        while es.generation == begun:  # twice where the probes are a batch of their own
            points = self.space.weights(es.ask())
            seeds = self._seeds(len(points))
            batch = Batch.of(
                points, seeds, self.moments, training=True, uneven=self.uneven, horizon=self.horizon
            )
            outcomes.append(rollouts.run(batch))
            values = outcomes[-1].shaped.reshape(-1, episodes).mean(1)
            probes += tuple(float(values[row]) for row in es.probe_rows)
            es.tell(values)

        outcome = Outcome.join(outcomes)
        self.moments += outcome.moments  # only now: the probes must see what the candidates saw
        self.generation += 1
        self.env_steps += int(outcome.lengths.sum())
        self.uneven = bool(outcome.lengths.min() < outcome.lengths.max())
        self.episodes.update(float(outcome.shaped.mean()))
        self._warn_of_broken(outcome)
        returns = outcome.returns.reshape(-1, episodes).mean(1)[: es.popsize]
        usable = np.sort(returns[np.isfinite(returns)])
        return Generation(usable, probes, outcome, time.perf_counter() - began)

    @property
    def mean_weights(self) -> Tensor:
        return self.space.weights(self.es.mean).cpu()

    @property
    def horizon(self) -> int | None:
        """It follows the steps so far and never the budget, which may change on resuming."""
        s = self.settings
        if s.horizon is None or s.horizon_doubling is None:
            return s.horizon
        return int(s.horizon * 2 ** min(self.env_steps / s.horizon_doubling, MOST_DOUBLINGS))

    @property
    def has_no_usable_return(self) -> bool:
        exhausted = self.restarts >= self.settings.restarts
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
        self.episodes = EpisodeCount(**copy.deepcopy(stored["episodes"]))
        self.es = self._new_optimizer()
        self.es.load_state_dict(stored["optimizer"])

    def _seeds(self, rows: int) -> np.ndarray:
        """Every candidate plays the same seeds, and the probes those that selected their step."""
        seed, count = self.settings.seed, self.episodes
        first = self.generation * count.most
        table = np.tile(episode_seeds(seed, Purpose.TRAINING, first, count.now), (rows, 1))
        if rows > self.es.popsize:  # lagged probes, which belong to the generation before
            earlier = episode_seeds(seed, Purpose.TRAINING, first - count.most, count.before)
            table[-2:] = np.resize(earlier, count.now)
        return table

    def _first_episode_count(self) -> EpisodeCount:
        s = self.settings
        assert s.episodes and s.max_episodes and s.stall_generations
        return EpisodeCount(s.episodes, s.max_episodes, s.stall_generations)

    def _new_optimizer(self) -> CMAES:
        s = self.settings
        assert s.popsize and s.sigma and s.sigma_limits
        popsize = s.popsize << self.restarts
        per_episode = 1000 + (8 * len(self.space.origin) if s.backend == "tensor" else 0)
        require_memory(
            popsize * self.episodes.most * per_episode,
            torch.device("cpu"),
            f"A generation of {popsize * self.episodes.most:,} episodes",
            "Use a smaller --popsize or fewer --episodes.",
        )
        rule: str | Rule = s.step_size
        if s.step_size in ("tpa", "tpa-lagged"):
            lagged = s.step_size == "tpa-lagged"
            rule = TPA(s.alpha, s.probe_width, s.beta, s.smoothing, lagged, s.postpone_mean)
        return CMAES(
            self.space.start.to(s.device),
            s.sigma,
            popsize=popsize,
            step_size=rule,
            covariance=s.covariance,
            decomposition=s.decomposition,
            sigma_limits=(s.sigma_limits[0], s.sigma_limits[1]),
            maximize=True,
            seed=int(np.random.SeedSequence([s.seed, self.restarts]).generate_state(2)[1]),
            tolerances=Tolerances(stagnation=100),
        )

    def _warn_of_broken(self, outcome: Outcome) -> None:
        if not self.warned and np.isnan(outcome.returns).any():
            self.warned = True
            warnings.warn(
                f"The environment gave a NaN or infinite reward or observation in generation "
                f"{self.generation}. Candidates that meet one rank last; this is said only once.",
                stacklevel=1,
            )
