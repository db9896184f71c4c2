"""What some episodes say about a policy."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchtpa.rollouts.interface import Outcome
from torchtpa.tasks.team import SUCCESS_KEYS


def tail_terms(returns: np.ndarray, share: float) -> np.ndarray:
    """Return terms whose mean, along the last axis, is that of the worst `share` of the returns.

    Their spread gives its standard error (Rockafellar and Uryasev, 2000). NaN stays NaN.
    """
    place = math.ceil(share * returns.shape[-1] - 1e-9) - 1
    boundary = np.sort(returns)[..., place, None]
    return boundary - np.maximum(boundary - returns, 0) / share


def maximised(returns: np.ndarray, cvar: float | None) -> np.ndarray:
    """Return the mean return along the last axis, or under `cvar` that of the worst share."""
    return (tail_terms(returns, cvar) if cvar else returns).mean(-1)


def success_rate(infos: Sequence[Mapping[str, float]], episodes: int) -> float | None:
    """Return the share of episodes whose last info reports success, or None if no info can."""
    key = next((key for key in SUCCESS_KEYS if any(key in info for info in infos)), None)
    return None if key is None else sum(bool(info.get(key)) for info in infos) / episodes


@dataclass(frozen=True)
class Score:
    """The statistics of some returns, over the episodes that met no NaN. `broken` met one."""

    mean: float
    deviation: float
    episodes: int
    broken: int
    cut: int = 0  # episodes that a time limit other than the task's own cut off
    worst_tenth: float = math.nan  # the mean of the worst tenth of the returns
    success_rate: float | None = None
    tail: tuple[float, float] | None = None  # under `cvar`: the mean and deviation of `tail_terms`

    @classmethod
    def of(cls, returns: np.ndarray, cvar: float | None = None) -> "Score":
        finite = returns[np.isfinite(returns)]
        if not len(finite):
            return cls(math.nan, 0.0, 0, len(returns))
        return cls(
            *_mean_and_deviation(finite),
            episodes=len(finite),
            broken=len(returns) - len(finite),
            worst_tenth=float(tail_terms(finite, 0.1).mean()),
            tail=_mean_and_deviation(tail_terms(finite, cvar)) if cvar else None,
        )

    @classmethod
    def reported(cls, outcome: Outcome, cvar: float | None = None) -> "Score":
        rate = success_rate(outcome.infos, len(outcome.returns))
        return replace(cls.of(outcome.returns, cvar), cut=int(outcome.cut.sum()), success_rate=rate)

    @property
    def objective(self) -> tuple[float, float]:
        """The mean and deviation of what the run maximises."""
        return self.tail or (self.mean, self.deviation)

    @property
    def error(self) -> float:
        """The standard error of the mean."""
        return self.deviation / math.sqrt(max(self.episodes, 1))

    @property
    def rank(self) -> tuple[float, float]:
        """A key for comparing policies.

        Larger is better, and one that gives NaN is worse than any other.
        """
        share = self.broken / (self.broken + self.episodes)
        return -share, self.objective[0] if self.episodes else -math.inf

    def reaches(self, threshold: float) -> bool:
        """Tell whether the mean is at the threshold, with no episode lost to NaN."""
        return not self.broken and self.mean >= threshold

    def interval(self) -> tuple[float, float]:
        """Return a 95 % confidence interval for the mean, by Student's t."""
        freedom = self.episodes - 1
        if freedom < 1:
            return math.nan, math.nan
        # Exact for 1 and 2 degrees of freedom; Fisher's expansion is within 0.2 % from 3 on.
        series = sum(
            c / freedom**k for k, c in enumerate((1.95996, 2.37227, 2.8225, 2.55585, 1.58953))
        )
        half = {1: 12.7062, 2: 4.30265}.get(freedom, series) * self.error
        return self.mean - half, self.mean + half


def _mean_and_deviation(values: np.ndarray) -> tuple[float, float]:
    return float(values.mean()), float(values.std(ddof=1)) if len(values) > 1 else 0.0
