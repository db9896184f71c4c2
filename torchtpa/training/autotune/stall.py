"""Notice that a search has stopped making progress."""

import math
import statistics
from dataclasses import dataclass, field

from torchtpa.stateful import Stateful


@dataclass
class Stall(Stateful):
    """A stagnation test: a window of generations gains under half a standard error on the last."""

    window: int
    recent: list[list[float]] = field(default_factory=list)

    def update(self, values: list[float]) -> int | None:
        """Take a generation's mean fitness at each length of episode, longest first.

        Lengths that were not played are NaN. On a stall, returns the place of the longest one that
        all of these generations played.
        """
        if not math.isfinite(values[-1]):
            return None
        self.recent.append(values)
        if len(self.recent) < 2 * self.window:
            return None
        columns = list(zip(*self.recent, strict=True))
        place = next(i for i, column in enumerate(columns) if all(map(math.isfinite, column)))
        old, new = columns[place][: self.window], columns[place][self.window :]
        error = math.hypot(statistics.stdev(old), statistics.stdev(new)) / self.window**0.5
        # Strictly less, so that a flat search, which has no noise to average, stays cheap.
        stalled = statistics.mean(new) - statistics.mean(old) < error / 2
        self.recent = [] if stalled else self.recent[self.window :]
        return place if stalled else None
