"""What the trainer asks of a search over policies, however that scores its candidates."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from torchtpa.cmaes.reasons import StopReason
from torchtpa.policies.observations import Moments
from torchtpa.policies.policy import Policy
from torchtpa.rollouts.interface import Batch, Rollouts
from torchtpa.settings.schema import Settings
from torchtpa.training.subspace import Subspace
from torchtpa.utils.parameters import Layout, copy_module
from torchtpa.utils.stateful import Stateful


@dataclass(frozen=True)
class Problem:
    """What all the searches of a run share."""

    settings: Settings  # with every default resolved
    policy: Policy  # as the run begins
    inputs: list[int] | None  # that the search learns from; None for all
    limit: int  # of an episode's steps
    alive_bonus: float  # as the run begins
    segments: str = "later"  # under `auto`, when they get a turn: first, later or never


@dataclass(frozen=True)
class Config:
    """The configuration of one search: the run's first, a restart, or a trial."""

    sigma: float
    popsize: int
    hidden: int = 0  # if not 0, an MLP of this size in place of the run's own network
    number: int = 0  # which sets its random numbers apart
    fitness: str = "episode"
    explores: bool = False  # with segments, for a sparse reward


@dataclass
class Counters:
    """How far a run has got, over all its searches."""

    generation: int = 0
    env_steps: int = 0
    alive_bonus: float = 0.0  # that whole episodes have taken out of each step's reward
    uneven: bool = True  # whether the last generation's episodes differed in length


@dataclass(frozen=True)
class Snapshot:
    """A policy as of some generation: flat weights and observation statistics."""

    weights: Tensor
    moments: Moments
    generation: int
    hidden: int = 0  # as in `Config`
    search: int = 0  # the `number` of the search that it is from

    def batch(self, seeds: np.ndarray, **more: Any) -> Batch:
        return Batch.of(self.weights[None], seeds[None], self.moments, hidden=self.hidden, **more)

    def as_policy(self, like: Policy) -> Policy:
        policy = like.with_hidden(self.hidden) if self.hidden else copy_module(like)
        Layout.of(policy.network).write(self.weights)
        policy.normalizer.set_moments(self.moments)
        return policy

    def state_dict(self) -> dict[str, Any]:
        return vars(self) | {"moments": self.moments.state_dict()}

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Any]) -> "Snapshot":
        moments = Moments.from_state_dict(state["moments"])
        return cls(state["weights"], moments, state["generation"], state["hidden"], state["search"])


@dataclass
class Generation:
    """The record of one generation, for the evaluator and the callbacks."""

    returns: np.ndarray  # of the candidates that met no NaN, by the task's own reward, worst first
    lengths: np.ndarray  # of its episodes
    infos: list[dict[str, float]]  # of its episodes
    steps: int
    probes: tuple[float, ...]  # the fitness of plus and minus; empty without probes
    figures: dict[str, float]  # of the search, under their names in TensorBoard
    horizon: int | None = None  # at which its episodes were cut short
    met_nan: bool = False
    building: float = 0.0  # as in `Outcome`
    interruptible: bool = True  # False while a check would cut its running episodes too short
    notes: list[str] = field(default_factory=list)  # what the trainer decided
    seconds: float = 0.0

    @property
    def mean_return(self) -> float:
        return float(self.returns.mean()) if len(self.returns) else math.nan

    @property
    def was_cut_short(self) -> bool:
        return bool(self.horizon and self.lengths.max() >= self.horizon)

    @property
    def top_quartile_return(self) -> float:
        """A fair guess at how the new mean will do."""
        best = self.returns[len(self.returns) * 3 // 4 :]
        return float(best.mean()) if len(best) else math.nan


class Search(Stateful, ABC):
    """One evolution strategy on a policy's weights, with its own observation statistics."""

    generations: int  # of its own
    steps = 0
    stalled = False  # as of the last generation
    is_noise_limited = False  # whether more episodes would help sooner than another network

    def __init__(self, problem: Problem, config: Config, moments: Moments) -> None:
        self.settings, self.config, self.moments = problem.settings, config, moments
        entropy = np.random.SeedSequence([self.settings.seed, config.number])
        self.seed, self.policy = int(entropy.generate_state(2)[1]), problem.policy
        if config.hidden:
            self.policy = problem.policy.with_hidden(config.hidden, self.seed)
        keep_others = self.settings.init is not None and not config.hidden
        self.space = Subspace(
            self.policy, problem.inputs, keep_others=keep_others, ranges=self.settings.ranges
        )

    @abstractmethod
    def step(self, rollouts: Rollouts, run: Counters, deadline: float) -> Generation:
        """Sample a population, have it played, and update the distribution."""

    @abstractmethod
    def finalists(self, generation: int) -> list[Snapshot]:
        """The policies that it would hand over: `snapshot`, and any others."""

    @abstractmethod
    def snapshot(self, generation: int) -> Snapshot:
        """Its best guess."""

    @property
    @abstractmethod
    def stop_reason(self) -> StopReason | None:
        """Why it would be better to start again, if it would."""

    @property
    @abstractmethod
    def workload(self) -> tuple[float, int]:
        """Of a generation: the episodes that it waits for, and the most steps that it takes."""

    @abstractmethod
    def forget_returns(self) -> None:
        """The task has changed, so lower returns than before are no stall."""

    @property
    def popsize(self) -> int:
        return self.config.popsize

    def interrupt(self) -> None:
        """Other episodes have taken the place of any that it had left running."""

    def after_stall(self) -> str | None:
        """Spend more on each generation, if there is room, and say how."""
        return None

    def _observe(self, seen: Moments) -> None:
        mode = self.settings.normalize
        if mode == "running" or (mode == "frozen" and not self.moments.count):
            self.moments += seen

    def _snapshot_of(self, point: Tensor, generation: int) -> Snapshot:
        weights = self.space.weights(point).cpu()
        return Snapshot(weights, self.moments, generation, self.config.hidden, self.config.number)

    def state_dict(self) -> dict[str, Any]:
        return {"config": vars(self.config).copy(), "steps": self.steps} | super().state_dict()

    def load_state_dict(self, state: Mapping[str, Any], *convert: Any) -> None:
        super().load_state_dict(state, *convert)
        self.steps = state["steps"]
