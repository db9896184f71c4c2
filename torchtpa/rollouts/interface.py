"""What the training loop knows about rollouts."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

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
    training: bool = False  # shape rewards and gather statistics
    uneven: bool = True  # whether to expect episodes of unequal length
    horizon: int | None = None  # steps after which an episode is cut short
    reported: bool = False  # the user will see the score, so only the real environment will do

    @classmethod
    def of(
        cls,
        parameters: Tensor,
        seeds: np.ndarray,
        moments: Moments,
        *,
        training: bool = False,
        uneven: bool = True,
        horizon: int | None = None,
        reported: bool = False,
    ) -> "Batch":
        """Each policy on its own row of `seeds`."""
        rows = np.arange(len(parameters)).repeat(seeds.shape[1])
        shift, scale = moments.shift_and_scale()
        return cls(
            parameters, rows, seeds.ravel(), shift, scale, training, uneven, horizon, reported
        )

    def part(self, episodes: slice) -> "Batch":
        """Some of the episodes with only their policies, as arrays, which pickle quickly."""
        rows = self.rows[episodes]
        used = self.parameters[rows[0] : rows[-1] + 1]
        used = used.cpu().numpy() if isinstance(used, Tensor) else used
        return replace(self, parameters=used, rows=rows - rows[0], seeds=self.seeds[episodes])


@dataclass(frozen=True)
class Outcome:
    """One entry for each episode. An episode that met NaN or infinity has NaN for its return."""

    returns: np.ndarray
    shaped: np.ndarray  # what training maximises
    lengths: np.ndarray
    moments: Moments  # of the observations acted on; empty outside training
    infos: list[dict[str, float]] = field(default_factory=list)  # each number's last value

    @classmethod
    def join(cls, parts: Sequence["Outcome"]) -> "Outcome":
        return cls(
            np.concatenate([part.returns for part in parts]),
            np.concatenate([part.shaped for part in parts]),
            np.concatenate([part.lengths for part in parts]),
            sum((part.moments for part in parts[1:]), parts[0].moments),
            [info for part in parts for info in part.infos],
        )


@dataclass(frozen=True)
class Shaping:
    """How training, and never evaluation, departs from the task's own reward."""

    alive_bonus: float = 0.0  # taken out of each step's reward
    reward_clip: float | None = None
    patience: int | None = None  # steps without a new high in the return that end an episode


class Rollouts(Protocol):
    def run(self, batch: Batch) -> Outcome: ...

    def close(self) -> None: ...


class EpisodeError(Exception):
    """The environment raised. Its arguments are a summary and the seed; the cause is chained."""
