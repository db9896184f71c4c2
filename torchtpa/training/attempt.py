"""One search from one start: its optimizer, its observation statistics, and what it has tuned."""

import copy
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from torchtpa.cmaes.state import resized
from torchtpa.cmaes.strategy import CMAES
from torchtpa.policies.observations import Moments
from torchtpa.rollouts.interface import Outcome
from torchtpa.training.subspace import Subspace
from torchtpa.training.tuning.effort import Effort
from torchtpa.training.tuning.horizon import Horizon
from torchtpa.training.tuning.stall import Stall

AVERAGED = 12  # the average of the means rests on about the last 1/12 of the generations


@dataclass(frozen=True)
class Start:
    sigma: float
    popsize: int
    hidden: int = 0  # if not 0, an MLP of this size in place of the run's own network
    number: int = 0  # which sets its random numbers apart


@dataclass
class Attempt:
    start: Start
    space: Subspace
    new_optimizer: Callable[[int], CMAES]  # from a population size
    moments: Moments
    effort: Effort
    stall: Stall
    horizon: Horizon | None  # None if the user has decided

    def __post_init__(self) -> None:
        self.es = self.new_optimizer(self.effort.popsize)
        self.average = self.es.mean.cpu()  # of the recent means

    def learn_from(self, outcome: Outcome) -> tuple[bool, str | None]:
        """After a generation. Returns whether it has stalled for good, and any change it made."""
        self.effort.before, horizon = self.effort.now, self.horizon
        weight = AVERAGED / (self.es.generation + AVERAGED - 1)
        self.average = self.average.lerp(self.es.mean.cpu(), weight)
        values = [float(outcome.shaped.mean())]
        if horizon is None:
            return self.stall.update(values) is not None, None

        values += outcome.early.mean(0).tolist()
        values[: horizon.cut] = [math.nan] * horizon.cut
        before, shape = horizon.halvings, (-1, self.effort.now)
        if self.es.generation > 1:  # the first had no statistics to normalise by
            candidates = slice(self.es.popsize)
            horizon.update(
                outcome.shaped.reshape(shape)[candidates],
                outcome.early.reshape(*shape, len(horizon.marks))[candidates],
                outcome.lengths.reshape(shape)[candidates],
            )
        stalled_at = self.stall.update(values)
        stalled = stalled_at is not None and (stalled_at <= 1 or horizon.loses_nothing)
        if stalled_at and not stalled:  # first see whether longer episodes help
            horizon.lengthen(stalled_at)
        if horizon.halvings == before:
            return stalled, None
        if not horizon.halvings:
            return stalled, "Training episodes are whole again"
        steps = horizon.marks[horizon.halvings - 1]
        return stalled, f"Most training episodes now end after {steps:,} steps"

    def try_harder(self) -> str | None:
        change = self.effort.double()
        if self.effort.popsize != self.es.popsize:
            state, self.es = self.es.state_dict(), self.new_optimizer(self.effort.popsize)
            self.es.load_state_dict(resized(state, self.effort.popsize))
        return change and f"Progress has stalled, so {change}"

    def values(self, outcome: Outcome) -> np.ndarray:
        return outcome.shaped.reshape(-1, self.effort.now).mean(1)

    def export(self) -> dict[str, Any]:
        return {
            "start": asdict(self.start),
            "optimizer": self.es.state_dict(),
            "average": self.average,
            "moments": self.moments.export(),
            "episodes": asdict(self.effort),
            "stall": asdict(self.stall),
            "horizon": self.horizon and asdict(self.horizon),
        }

    def restore(self, stored: dict[str, Any]) -> None:
        self.moments = Moments.restore(stored["moments"])
        self.effort = Effort(**stored["episodes"])
        self.stall = Stall(**copy.deepcopy(stored["stall"]))
        self.horizon = stored["horizon"] and Horizon.restore(copy.deepcopy(stored["horizon"]))
        self.es = self.new_optimizer(self.effort.popsize)
        self.es.load_state_dict(stored["optimizer"])
        self.average = stored.get("average", self.es.mean.cpu())
