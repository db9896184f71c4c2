"""What the training loop knows about rollouts."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from torch import Tensor

from torchtpa.policies.observations import Moments
from torchtpa.utils.errors import OutOfTime

if TYPE_CHECKING:
    from torchtpa.rollouts.segments import SegmentBatch, Transitions


@dataclass(frozen=True)
class Shaping:
    """Reward shaping: how training, and never evaluation, departs from the task's own reward."""

    alive_bonus: float = 0.0  # taken out of each step's reward
    reward_clip: float | None = None
    patience: int | None = None  # steps without a new high in the return that end an episode

    def clipped(self, rewards: Any) -> Any:
        limit = self.reward_clip
        return rewards if limit is None else rewards.clip(-limit, limit)


@dataclass(frozen=True, kw_only=True)
class Population:
    """Policies to play: their flat weights, and the observation statistics that they share."""

    parameters: Tensor | np.ndarray  # (policies, n)
    shift: np.ndarray
    scale: np.ndarray
    clip: float
    hidden: int = 0  # if not 0, the policies are MLPs of this size in place of the run's own
    deadline: float = math.inf  # by `time.time`, which workers share
    stage: bytes = b""  # of a curriculum: pickled keywords for the environments
    tally: Callable[[int, int], None] | None = None  # told of steps played and episodes ended

    def check_time(self) -> None:
        if time.time() > self.deadline:
            raise OutOfTime

    def _as_array(self, policies: slice) -> np.ndarray:
        """For a worker, since arrays pickle more quickly than tensors."""
        used = self.parameters[policies]
        return used.cpu().numpy() if isinstance(used, Tensor) else used


@dataclass(frozen=True, kw_only=True)
class Batch(Population):
    """Episodes to play: episode i is policy `rows[i]` on seed `seeds[i]`."""

    rows: np.ndarray
    seeds: np.ndarray
    training: bool = False  # gather observation statistics, and infos as `reported` does
    shaping: Shaping = Shaping()
    uneven: bool = True  # whether to expect episodes of unequal length
    horizon: int | None = None  # steps after which an episode is cut short
    marks: tuple[int, ...] = ()  # steps at which to note the return so far
    reported: bool = False  # the user will see the score, so only the real environment will do

    @classmethod
    def of(cls, parameters: Tensor, seeds: np.ndarray, moments: Moments, **more: Any) -> "Batch":
        """Each policy on its own row of `seeds`."""
        rows = np.arange(len(parameters)).repeat(seeds.shape[1])
        return cls(
            parameters=parameters, rows=rows, seeds=seeds.ravel(), **moments.normalization(), **more
        )

    def part(self, episodes: slice) -> "Batch":
        """Some of the episodes, with only their policies."""
        rows = self.rows[episodes]
        used = self._as_array(slice(rows[0], rows[-1] + 1))
        return replace(self, parameters=used, rows=rows - rows[0], seeds=self.seeds[episodes])

    def most_steps(self, longest_episode: int) -> int:
        return len(self.seeds) * longest_episode


@dataclass(frozen=True)
class Outcome:
    """The results of a batch, for each episode. One that met NaN or infinity has NaN returns."""

    returns: np.ndarray
    fitness: np.ndarray  # the shaped return, which training maximises
    early: np.ndarray  # the same up to each of the batch's marks, (episodes, marks)
    lengths: np.ndarray
    peaks: np.ndarray  # the steps after which the fitness was highest
    cut: np.ndarray  # whether a time limit that is not the task's own ended it
    moments: Moments  # of the observations acted on; empty outside training
    infos: list[dict[str, float]] = field(default_factory=list)  # each number's last value
    building: float = 0.0  # the share of its runner's time so far that went on new environments

    @property
    def steps(self) -> int:
        return int(self.lengths.sum())

    @classmethod
    def join(cls, parts: Sequence["Outcome"]) -> "Outcome":
        names = ("returns", "fitness", "early", "lengths", "peaks", "cut")
        return cls(
            **{name: np.concatenate([getattr(part, name) for part in parts]) for name in names},
            moments=sum((part.moments for part in parts[1:]), parts[0].moments),
            infos=[info for part in parts for info in part.infos],
            building=max(part.building for part in parts),
        )


class Rollouts(Protocol):
    """A runner: whatever plays batches, in this process or on workers."""

    def run(self, batch: Batch) -> Outcome: ...

    def slots(self, wanted: int) -> int:
        """How many episodes it would keep running for segments."""

    def run_segments(self, batch: "SegmentBatch") -> "Transitions": ...

    def close(self) -> None: ...


@dataclass
class Amended:
    """A runner that sets some fields of each batch, and hands it on to another."""

    inner: Rollouts
    changes: dict[str, Any]

    def run(self, batch: Batch) -> Outcome:
        return self.inner.run(replace(batch, **self.changes))

    def slots(self, wanted: int) -> int:
        return self.inner.slots(wanted)

    def run_segments(self, batch: "SegmentBatch") -> "Transitions":
        return self.inner.run_segments(replace(batch, **self.changes))

    def close(self) -> None:
        pass  # whoever opened the other closes it


class EpisodeError(Exception):
    """The environment raised. Its arguments are a summary and the seed; the cause is chained."""
