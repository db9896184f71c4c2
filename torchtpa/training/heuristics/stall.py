"""Notice that a search has stopped making progress."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field

from torchtpa.utils.stateful import Stateful

# Returns are averaged in blocks of 16 episodes, and a verdict needs at least nine blocks.
BLOCK, FEWEST_BLOCKS = 16, 9
# From the first of these generations on, a search has stalled if it has gained nothing at all. From
# the second on, it has stalled if it has gained nothing lately.
FIRST_STALL, ANY_STALL = 32, 128


@dataclass
class Stall(Stateful):
    """A stagnation test: a window of generations gains under half a standard error on the last."""

    window: int
    recent: list[float] = field(default_factory=list)

    def update(self, fitness: float) -> bool:
        """Take a generation's mean fitness, and tell whether progress has stalled."""
        if not math.isfinite(fitness):
            return False
        self.recent.append(fitness)
        if len(self.recent) < 2 * self.window:
            return False
        old, new = self.recent[: self.window], self.recent[self.window :]
        stalled = not _gains(old, new)
        self.recent = [] if stalled else new
        return stalled


@dataclass
class ReturnStall(Stateful):
    """The same test on a stream of training episodes, over windows that grow with the search.

    Segments may creep along for a long time before they take off, and a fixed window would take
    that for a stall.
    """

    blocks: list[float] = field(default_factory=list)  # the mean return of each block
    pending: list[float] = field(default_factory=list)
    quiet_until: int = FEWEST_BLOCKS
    generations: int = 0

    def update(self, returns: list[float]) -> bool:
        """Take the returns of a generation's finished episodes, and tell whether they show a stall.

        Early returns are noisy, so until `ANY_STALL` the last window is compared with the first,
        and not with the one before it.
        """
        self.generations += 1
        self.pending += returns
        if len(self.pending) < BLOCK:
            return False
        self.blocks.append(statistics.fmean(self.pending))
        self.pending, window = [], len(self.blocks) // 3
        if len(self.blocks) < self.quiet_until:
            return False
        self.quiet_until = len(self.blocks) + max(1, window // 4)
        begin = 0 if self.generations < ANY_STALL else -2 * window
        earlier, latest = self.blocks[begin : begin + window], self.blocks[-window:]
        return self.generations >= FIRST_STALL and not _gains(earlier, latest)


def _gains(old: Sequence[float], new: Sequence[float]) -> bool:
    error = math.hypot(statistics.stdev(old), statistics.stdev(new)) / len(old) ** 0.5
    # Equal windows count as a gain, so that a flat search, with no noise to average, stays cheap.
    return statistics.mean(new) - statistics.mean(old) >= error / 2
