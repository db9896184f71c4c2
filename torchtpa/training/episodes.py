"""How many episodes a candidate plays: more, once noise hides the progress."""

import math
import statistics
from dataclasses import dataclass, field


@dataclass
class EpisodeCount:
    """Doubles when a window of generations is no better than the last by half a standard error.

    One episode learns fastest at first, but cannot tell a policy that seldom fails from one that
    never does.
    """

    now: int
    most: int
    window: int = 15  # for checkpoints that hold none, whose runs all used this one
    before: int = 0  # in the last generation
    recent: list[float] = field(default_factory=list)

    def update(self, mean_value: float) -> None:
        self.before = self.now
        if self.now >= self.most or not math.isfinite(mean_value):
            return
        self.recent.append(mean_value)
        if len(self.recent) == 2 * self.window:
            old, new = self.recent[: self.window], self.recent[self.window :]
            error = math.hypot(statistics.stdev(old), statistics.stdev(new)) / self.window**0.5
            # Strictly less, so that a flat search, which has no noise to average, stays cheap.
            stalled = statistics.mean(new) - statistics.mean(old) < error / 2
            self.now = min(2 * self.now, self.most) if stalled else self.now
            self.recent = [] if stalled else new
