"""What some episodes say about a policy."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Score:
    """The statistics of some returns, over the episodes that met no NaN. `broken` met one."""

    mean: float
    deviation: float
    episodes: int
    broken: int
    cut: int = 0  # off, by a time limit that is not the task's own

    @classmethod
    def of(cls, returns: np.ndarray, cut: int = 0) -> "Score":
        finite = returns[np.isfinite(returns)]
        mean = float(finite.mean()) if len(finite) else math.nan
        deviation = float(finite.std(ddof=1)) if len(finite) > 1 else 0.0
        return cls(mean, deviation, len(finite), len(returns) - len(finite), cut)

    @property
    def error(self) -> float:
        """The standard error of the mean."""
        return self.deviation / math.sqrt(max(self.episodes, 1))

    @property
    def rank(self) -> tuple[float, float]:
        """Larger is better, and a policy that breaks the environment is worse than any other."""
        share = self.broken / (self.broken + self.episodes)
        return -share, self.mean if self.episodes else -math.inf

    def interval(self) -> tuple[float, float]:
        """A 95 % confidence interval for the mean, by Student's t."""
        freedom = self.episodes - 1
        if freedom < 1:
            return math.nan, math.nan
        # Exact for 1 and 2 degrees of freedom; Fisher's expansion is within 0.2 % from 3 on.
        series = sum(
            c / freedom**k for k, c in enumerate((1.95996, 2.37227, 2.8225, 2.55585, 1.58953))
        )
        half = {1: 12.7062, 2: 4.30265}.get(freedom, series) * self.error
        return self.mean - half, self.mean + half
