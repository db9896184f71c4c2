"""What the training loop knows about rollouts."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from torchtpa.policies.observations import Moments


@dataclass(frozen=True)
class Batch:
    """Episodes to play: episode i is policy `rows[i]` on seed `seeds[i]`."""

    parameters: Tensor | np.ndarray  # (policies, n)
    rows: np.ndarray
    seeds: np.ndarray
    shift: np.ndarray  # the observation statistics, the same for every policy
    scale: np.ndarray
    clip: float
    hidden: int = 0  # if not 0, the policies are MLPs of this size in place of the run's own
    training: bool = False  # shape rewards and gather statistics
    uneven: bool = True  # whether to expect episodes of unequal length
    horizon: int | None = None  # steps after which an episode is cut short
    marks: tuple[int, ...] = ()  # steps at which to note the return so far
    reported: bool = False  # the user will see the score, so only the real environment will do
    deadline: float = math.inf  # by `time.time`, which workers share

    @classmethod
    def of(cls, parameters: Tensor, seeds: np.ndarray, moments: Moments, **more: Any) -> "Batch":
        """Each policy on its own row of `seeds`."""
        rows = np.arange(len(parameters)).repeat(seeds.shape[1])
        return cls(
            parameters, rows, seeds.ravel(), *moments.shift_and_scale(), moments.clip, **more
        )

    def part(self, episodes: slice) -> "Batch":
        """Some of the episodes with only their policies, as arrays, which pickle quickly."""
        rows = self.rows[episodes]
        used = self.parameters[rows[0] : rows[-1] + 1]
        used = used.cpu().numpy() if isinstance(used, Tensor) else used
        return replace(self, parameters=used, rows=rows - rows[0], seeds=self.seeds[episodes])

    def check_time(self) -> None:
        if time.time() > self.deadline:
            raise OutOfTime


@dataclass(frozen=True)
class Outcome:
    """The results of a batch, for each episode. One that met NaN or infinity has NaN returns."""

    returns: np.ndarray
    fitness: np.ndarray  # the shaped return, which training maximises
    early: np.ndarray  # the same up to each of the batch's marks, (episodes, marks)
    lengths: np.ndarray
    cut: np.ndarray  # whether a time limit that is not the task's own ended it
    moments: Moments  # of the observations acted on; empty outside training
    infos: list[dict[str, float]] = field(default_factory=list)  # each number's last value

    @classmethod
    def join(cls, parts: Sequence["Outcome"]) -> "Outcome":
        names = ("returns", "fitness", "early", "lengths", "cut")
        return cls(
            **{name: np.concatenate([getattr(part, name) for part in parts]) for name in names},
            moments=sum((part.moments for part in parts[1:]), parts[0].moments),
            infos=[info for part in parts for info in part.infos],
        )


@dataclass(frozen=True)
class Shaping:
    """Reward shaping: how training, and never evaluation, departs from the task's own reward."""

    alive_bonus: float = 0.0  # taken out of each step's reward
    reward_clip: float | None = None
    patience: int | None = None  # steps without a new high in the return that end an episode

    def clipped(self, rewards: Any) -> Any:
        limit = self.reward_clip
        return rewards if limit is None else rewards.clip(-limit, limit)


class Rollouts(Protocol):
    """A runner: whatever plays batches, in this process or on workers."""

    def run(self, batch: Batch) -> Outcome: ...

    def close(self) -> None: ...


class EpisodeError(Exception):
    """The environment raised. Its arguments are a summary and the seed; the cause is chained."""


class OutOfTime(Exception):
    """The batch's deadline has passed."""
