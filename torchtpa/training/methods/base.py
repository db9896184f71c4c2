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
from torchtpa.settings.schema import Settings
from torchtpa.tasks.task import EnvInfo
from torchtpa.training.methods.stall import Stall
from torchtpa.training.methods.subspace import Subspace
from torchtpa.utils.parameters import Layout, copy_module
from torchtpa.utils.stateful import Stateful


@dataclass(frozen=True)
class Problem:
    """What all the searches of a run share."""

    settings: Settings  # complete, as `config.complete` returns them
    policy: Policy  # the policy with which the run begins
    env: EnvInfo
    inputs: tuple[int, ...]  # the places in the flat observation that a search learns from


@dataclass(frozen=True)
class SearchSpec:
    """What sets one search of a run apart from its others."""

    fitness: str  # "episode" or "segment"
    hidden: tuple[int, ...] = ()  # if any, the sizes of an MLP that replaces the run's own network
    number: int = 0  # Each search has its own, and so draws other random numbers.

    def state_dict(self) -> dict[str, Any]:
        return vars(self).copy()

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Any]) -> "SearchSpec":
        return cls(state["fitness"], tuple(state["hidden"]), state["number"])


@dataclass
class Counters(Stateful):
    """How far a run has got, over all its searches."""

    generation: int = 0
    env_steps: int = 0


@dataclass(frozen=True)
class Snapshot:
    """A policy as of some generation: flat weights and observation statistics."""

    weights: Tensor
    moments: Moments
    generation: int
    hidden: tuple[int, ...] = ()  # as in `SearchSpec`
    fitness: str = ""  # the kind of search that it is from, or nothing for the user's own policy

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
        hidden = tuple(state["hidden"])
        return cls(state["weights"], moments, state["generation"], hidden, state["fitness"])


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
    sigma: float
    alpha_s: float  # the last change of the logarithm of what the probes adapt
    axis_ratio: float
    rate: float | None = None  # the length of the mean's step, on segments
    explained_variance: float | None = None  # how well the value baseline fits, on segments
    episodes: int | None = None  # how many each candidate played, on whole episodes
    episode_limit: int | None = None  # the steps that those episodes could take, if known
    info: dict[str, float] = field(default_factory=dict)  # the means of `infos`, once recorded
    on_trial: bool = False  # whether a paused search has earned more
    keywords: dict[str, float] = field(default_factory=dict)  # the numbers that a curriculum gave
    horizon: int | None = None  # the step at which episodes were cut short
    met_nan: bool = False
    building: float = 0.0  # as in `Outcome`
    interruptible: bool = True  # False while an evaluation would cut the running episodes too short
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

    stalled = False  # whether the last generation showed a stall

    def __init__(self, problem: Problem, spec: SearchSpec, moments: Moments) -> None:
        self.settings, self.spec, self.moments = problem.settings, spec, moments
        s, self.limit, self.stall = problem.settings, problem.env.limit, Stall()
        self.seed = int(np.random.SeedSequence([s.seed, spec.number]).generate_state(2)[1])
        self.policy = problem.policy
        if spec.hidden:
            self.policy = problem.policy.with_hidden(spec.hidden, self.seed)
        keep_others = s.init is not None and not spec.hidden
        self.space = Subspace(self.policy, problem.inputs, keep_others=keep_others, ranges=s.ranges)

    @abstractmethod
    def ask(self, run: Counters, slots: Callable[[int], int]) -> Request:
        """Return the rollouts to play next. `slots` is the runner's method of that name."""

    @abstractmethod
    def tell(self, result: Any, run: Counters) -> GenerationStats | None:
        """Take the result of those rollouts. Return None if the generation needs more of them."""

    @abstractmethod
    def finalists(self, generation: int) -> list[Snapshot]:
        """Return the policies that compete to be the run's result, with the present one first."""

    @property
    @abstractmethod
    def sigma(self) -> float:
        """The step size."""

    @property
    @abstractmethod
    def stop_reason(self) -> StopReason | None:
        """Why the search should start again, or None."""

    @property
    @abstractmethod
    def workload(self) -> tuple[float, int]:
        """The episodes that a generation waits for, and the most steps that it takes."""

    @abstractmethod
    def describe(self) -> str:
        """Say what a generation is, for the run's opening lines."""

    def forget_returns(self) -> None:
        """Forget the returns so far, because lower ones on a changed task are no stall."""
        self.stall = Stall()

    def interrupt(self) -> None:
        """Discard the running episodes, since their environments have been used for others."""

    def _observe(self, seen: Moments) -> None:
        mode = self.settings.normalize
        if mode == "running" or (mode == "frozen" and not self.moments.count):
            self.moments += seen

    def _snapshot_of(self, weights: Tensor, generation: int) -> Snapshot:
        spec = self.spec
        return Snapshot(weights.cpu(), self.moments, generation, spec.hidden, spec.fitness)
