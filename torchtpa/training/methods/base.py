"""What the trainer asks of a search over policies, however that scores its candidates."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from torchtpa.cmaes.reasons import StopReason
from torchtpa.policies.observations import Moments
from torchtpa.policies.policy import Policy
from torchtpa.rollouts.interface import Batch, Request
from torchtpa.tasks.info import EnvInfo
from torchtpa.training.config import RunConfig
from torchtpa.training.methods.subspace import Subspace
from torchtpa.utils.parameters import Layout, copy_module
from torchtpa.utils.stateful import Stateful


@dataclass(frozen=True)
class Problem:
    """What all the searches of a run share."""

    config: RunConfig
    policy: Policy  # the policy with which the run begins
    env: EnvInfo


@dataclass(frozen=True)
class SearchSpec:
    """The configuration of one search: the run's first, a restart, or a trial."""

    sigma: float
    popsize: int  # On segments, 0 leaves it to follow their length.
    hidden: tuple[int, ...] = ()  # if any, the sizes of an MLP that replaces the run's own network
    number: int = 0  # Each search has its own, and so draws other random numbers.
    fitness: str = "episode"

    def state_dict(self) -> dict[str, Any]:
        return vars(self).copy()

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Any]) -> "SearchSpec":
        return cls(**{**state, "hidden": tuple(state["hidden"])})


@dataclass
class Counters:
    """How far a run has got, over all its searches."""

    generation: int = 0
    env_steps: int = 0
    alive_bonus: float = 0.0  # what whole episodes take out of each step's reward
    uneven: bool = True  # whether the last generation's episodes differed in length


@dataclass(frozen=True)
class Snapshot:
    """A policy as of some generation: flat weights and observation statistics."""

    weights: Tensor
    moments: Moments
    generation: int
    hidden: tuple[int, ...] = ()  # as in `SearchSpec`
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
        return cls(
            state["weights"], moments, state["generation"], tuple(state["hidden"]), state["search"]
        )


@dataclass
class GenerationStats:
    """The record of one generation, for the evaluator and the callbacks."""

    returns: np.ndarray  # the task's own returns of the candidates that met no NaN, worst first
    lengths: np.ndarray  # the steps of each episode
    infos: list[dict[str, float]]  # the last `info` of each episode
    steps: int
    probes: tuple[float, ...]  # the fitness of plus and minus; empty without probes
    fitness: str  # "episode" or "segment"
    popsize: int
    hidden: tuple[int, ...]  # as in `SearchSpec`
    alive_bonus: float
    sigma: float
    alpha_s: float  # the last change of the logarithm of what the probes adapt
    axis_ratio: float
    rate: float | None = None  # the length of the mean's step, on segments
    episodes: int | None = None  # how many each candidate played, on whole episodes
    episode_limit: int | None = None  # the steps that those episodes could take, if known
    info: dict[str, float] = field(default_factory=dict)  # the means of `infos`, once recorded
    on_trial: bool = False  # whether another search is paused meanwhile
    keywords: dict[str, float] = field(default_factory=dict)  # the numbers that a curriculum gave
    horizon: int | None = None  # the step at which episodes were cut short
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
        """The mean of the best quarter of the returns, which predicts how the new mean will do."""
        best = self.returns[len(self.returns) * 3 // 4 :]
        return float(best.mean()) if len(best) else math.nan


class Method(Stateful, ABC):
    """An evolution strategy on a policy's weights, which asks for rollouts and is told of them."""

    generations: int  # the number of this search's own generations
    steps = 0
    stalled = False  # whether the last generation showed a stall

    def __init__(self, problem: Problem, spec: SearchSpec, moments: Moments) -> None:
        self.config, self.spec, self.moments = problem.config, spec, moments
        entropy = np.random.SeedSequence([self.config.seed, spec.number])
        self.seed, self.policy = int(entropy.generate_state(2)[1]), problem.policy
        if spec.hidden:
            self.policy = problem.policy.with_hidden(spec.hidden, self.seed)
        keep_others = self.config.has_init and not spec.hidden
        self.space = Subspace(
            self.policy, self.config.inputs, keep_others=keep_others, ranges=self.config.ranges
        )

    @abstractmethod
    def ask(self, run: Counters, slots: Callable[[int], int]) -> Request:
        """Return the rollouts to play next. `slots` is the runner's method of that name."""

    @abstractmethod
    def tell(self, result: Any, run: Counters) -> GenerationStats | None:
        """Take the result of those rollouts. Return None if the generation needs more of them."""

    @abstractmethod
    def finalists(self, generation: int) -> list[Snapshot]:
        """Return the policies that compete to be the run's result."""

    @abstractmethod
    def snapshot(self, generation: int) -> Snapshot:
        """Return the search's present policy."""

    @property
    @abstractmethod
    def stop_reason(self) -> StopReason | None:
        """Why the search should start again, or None."""

    @property
    @abstractmethod
    def workload(self) -> tuple[float, int]:
        """The episodes that a generation waits for, and the most steps that it takes."""

    @abstractmethod
    def forget_returns(self) -> None:
        """Forget the returns so far, because lower ones on a changed task are no stall."""

    @property
    def popsize(self) -> int:
        return self.spec.popsize

    def interrupt(self) -> None:
        """Discard the running episodes, since evaluation has reused their environments."""

    def after_stall(self) -> str | None:
        """Spend more on each generation, if there is room, and say how."""
        return None

    def _observe(self, seen: Moments) -> None:
        mode = self.config.normalize
        if mode == "running" or (mode == "frozen" and not self.moments.count):
            self.moments += seen

    def _snapshot_of(self, point: Tensor, generation: int) -> Snapshot:
        weights = self.space.weights(point).cpu()
        return Snapshot(weights, self.moments, generation, self.spec.hidden, self.spec.number)

    def state_dict(self) -> dict[str, Any]:
        return {"config": self.spec.state_dict(), "steps": self.steps} | super().state_dict()

    def load_state_dict(self, state: Mapping[str, Any], *convert: Any) -> None:
        super().load_state_dict(state, *convert)
        self.steps = state["steps"]
