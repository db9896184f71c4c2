"""What the training loop knows about rollouts."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchtpa.policies.observations import Moments
from torchtpa.tasks.batched_env import Array
from torchtpa.utils.errors import InputError, OutOfTime, RolloutError


@dataclass(frozen=True)
class Shaping:
    """Reward shaping: how training, and never evaluation, departs from the task's own reward."""

    alive_bonus: float = 0.0  # taken out of each step's reward
    reward_clip: float = 0.0  # 0 for none
    patience: int = 0  # steps without a new high in the return that end an episode, or 0

    def clipped(self, rewards: Any) -> Any:
        limit = self.reward_clip
        return rewards.clip(-limit, limit) if limit else rewards


@dataclass(frozen=True, kw_only=True)
class Population:
    """Policies to play: their flat weights, and the observation statistics that they share."""

    parameters: Tensor | np.ndarray  # (policies, n)
    shift: np.ndarray
    scale: np.ndarray
    clip: float
    hidden: tuple[int, ...] = ()  # if any, the sizes of an MLP that replaces the run's own network
    deadline: float = math.inf  # a time on the clock of `time.time`, which workers share
    stage: bytes = b""  # a curriculum's pickled keywords for the environments
    tally: Callable[[int, int], None] | None = None  # told of steps played and episodes ended

    def check_time(self) -> None:
        if time.time() > self.deadline:
            raise OutOfTime


@dataclass(frozen=True, kw_only=True)
class Batch(Population):
    """Episodes to play: episode i is policy `rows[i]` on seed `seeds[i]`."""

    rows: np.ndarray
    seeds: np.ndarray
    training: bool = False  # whether to gather observation statistics and infos
    shaping: Shaping = Shaping()
    uneven: bool = True  # whether to expect episodes of unequal length
    horizon: int | None = None  # steps after which an episode is cut short
    reported: bool = False  # whether the user will see the score, which needs the real environment

    @classmethod
    def of(cls, parameters: Tensor, seeds: np.ndarray, moments: Moments, **more: Any) -> "Batch":
        """Build a batch in which each policy plays its own row of `seeds`."""
        rows = np.arange(len(parameters)).repeat(seeds.shape[1])
        return cls(
            parameters=parameters, rows=rows, seeds=seeds.ravel(), **moments.normalization(), **more
        )

    def part(self, episodes: slice) -> "Batch":
        """Return a batch of some of the episodes, with only their policies."""
        rows = self.rows[episodes]
        used = _as_array(self.parameters[rows[0] : rows[-1] + 1])
        return replace(self, parameters=used, rows=rows - rows[0], seeds=self.seeds[episodes])

    def most_steps(self, longest_episode: int) -> int:
        return len(self.seeds) * longest_episode


@dataclass(frozen=True)
class Outcome:
    """The results of a batch, for each episode. One that met NaN or infinity has NaN returns."""

    returns: np.ndarray
    fitness: np.ndarray  # the shaped return, which training maximises
    lengths: np.ndarray
    cut: np.ndarray  # whether a time limit that is not the task's own ended it
    moments: Moments  # the statistics of the observations acted on, in training only
    infos: list[dict[str, float]] = field(default_factory=list)  # each number's last value
    building: float = 0.0  # the share of its runner's time so far that went on new environments
    masked: bool = False  # whether the environment has given an action mask

    @property
    def steps(self) -> int:
        return int(self.lengths.sum())

    @classmethod
    def join(cls, parts: Sequence["Outcome"]) -> "Outcome":
        names = ("returns", "fitness", "lengths", "cut")
        return cls(
            **_joined(parts, names),
            moments=sum((part.moments for part in parts[1:]), parts[0].moments),
            infos=[info for part in parts for info in part.infos],
            **_remarks(parts),
        )


@dataclass(frozen=True)
class Running:
    """Episodes under way, one for each slot, with all that it takes to play them again."""

    seeds: np.ndarray
    lengths: np.ndarray
    returns: np.ndarray
    # These are the policy's outputs, (slots, steps, outputs). A slot's last `lengths` count.
    outputs: np.ndarray

    def part(self, slots: slice) -> "Running":
        return Running(*(column[slots] for column in vars(self).values()))

    def state_dict(self) -> dict[str, Any]:
        return {name: torch.tensor(column, device="cpu") for name, column in vars(self).items()}

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Tensor]) -> "Running":
        return cls(**{name: column.numpy() for name, column in state.items()})


@dataclass(frozen=True, kw_only=True)
class SegmentBatch(Population):
    """Segments to play. Each slot has a running episode, and all slots share one policy.

    A candidate is that policy with a mutation added to its outputs, for `length` steps.
    """

    mutations: Tensor | np.ndarray  # (slots, segments, outputs)
    seeds: np.ndarray  # (slots, steps + 1): the seed of an episode that begins at each step
    length: int
    running: Running | None  # None begins new episodes

    def part(self, slots: slice) -> "SegmentBatch":
        return replace(
            self,
            parameters=_as_array(self.parameters),
            mutations=_as_array(self.mutations[slots]),
            seeds=self.seeds[slots],
            running=self.running and self.running.part(slots),
        )

    def most_steps(self, longest_episode: int) -> int:
        return self.seeds[:, 1:].size


@dataclass(frozen=True)
class Transitions:
    """What a `SegmentBatch` played, as tables (slots, steps), and the episodes that it finished."""

    obs: Array  # raw observations, with a third axis
    next_obs: Array
    rewards: np.ndarray  # NaN for a step that met NaN or infinity
    terminated: np.ndarray
    ended: np.ndarray  # whether the episode ended, by a termination or in any other way
    valid: np.ndarray  # False where a vector environment's own reset hides the step
    outputs: np.ndarray  # the policy's, with a third axis; empty if they cannot be replayed
    last_seeds: np.ndarray  # the seeds of the episodes that are under way at the end, (slots,)
    last_lengths: np.ndarray
    last_returns: np.ndarray
    episodes: list[tuple[float, int, dict[str, float]]]  # return, length and last info
    building: float = 0.0  # as in `Outcome`
    masked: bool = False

    @property
    def steps(self) -> int:
        return self.rewards.size

    def running_after(self, earlier: Running | None) -> Running:
        outputs = [self.outputs] if earlier is None else [earlier.outputs, self.outputs]
        needed = np.concatenate(outputs, 1)[:, -max(1, self.last_lengths.max()) :]
        return Running(self.last_seeds, self.last_lengths, self.last_returns, needed)

    @classmethod
    def join(cls, parts: Sequence["Transitions"]) -> "Transitions":
        others = _remarks(parts)
        others["episodes"] = [one for part in parts for one in part.episodes]
        names = [field.name for field in fields(cls) if field.name not in others]
        return cls(**_joined(parts, names), **others)


Request = Batch | SegmentBatch


class Scorer(Protocol):
    """Whatever plays whole episodes."""

    def run(self, batch: Batch) -> Outcome: ...

    def close(self) -> None: ...


class Rollouts(Scorer, Protocol):
    """A runner: whatever plays episodes and segments, in this process or on workers."""

    def slots(self, wanted: int) -> int:
        """Return how many episodes it would keep running for segments."""

    def run_segments(self, batch: SegmentBatch) -> Transitions: ...


def play(rollouts: Rollouts, request: Request) -> Outcome | Transitions:
    return rollouts.run(request) if isinstance(request, Batch) else rollouts.run_segments(request)


def _joined(parts: Sequence[Outcome | Transitions], names: Sequence[str]) -> dict[str, Any]:
    return {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}


def _remarks(parts: Sequence[Outcome | Transitions]) -> dict[str, Any]:
    return {name: max(getattr(part, name) for part in parts) for name in ("building", "masked")}


def _as_array(table: Tensor | np.ndarray) -> np.ndarray:
    """Return the table as an array, which is sent to a worker more quickly than a tensor."""
    return table.cpu().numpy() if isinstance(table, Tensor) else table


class EpisodeError(Exception):
    """The environment raised. Its arguments are a summary and the seed; the cause is chained."""


@contextlib.contextmanager
def blaming_episode(seed: Callable[[], Any]) -> Iterator[None]:
    """Turn an environment's error into an `EpisodeError`, with the seed that `seed` then gives."""
    try:
        yield
    except (InputError, OutOfTime):
        raise
    except Exception as error:
        summary = ". ".join([f"{type(error).__name__}: {error}", *getattr(error, "__notes__", ())])
        raise EpisodeError(summary, int(seed())) from error


@contextlib.contextmanager
def reported_as_rollout_error(task: str) -> Iterator[None]:
    try:
        yield
    except EpisodeError as error:
        summary, seed = error.args
        raise RolloutError(f"{task} failed on episode seed {seed}: {summary}") from error.__cause__
