"""Notice that a search's returns have stopped rising."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field

from torchtpa.utils.stateful import Stateful

# A window keeps its latest returns, up to this many.
KEPT = 256


@dataclass
class Stall(Stateful):
    """A stagnation test, which compares each window of returns with the window before it."""

    earlier: list[float] = field(default_factory=list)
    latest: list[float] = field(default_factory=list)

    def add(self, returns: Sequence[float]) -> None:
        self.latest = [*self.latest, *filter(math.isfinite, returns)][-KEPT:]

    def close_window(self) -> bool:
        """Begin a new window, and tell whether the one that has ended shows a stall."""
        earlier, latest = self.earlier, self.latest
        self.earlier, self.latest = latest, []
        return bool(earlier) and not _gains(earlier, latest) and not are_sparse(earlier + latest)

    @property
    def is_rising(self) -> bool | None:
        """Whether the later half of the returns beats the earlier, or None if they are too few."""
        returns = self.earlier + self.latest
        half = len(returns) // 2
        return _gains(returns[:half], returns[half:]) if half > 1 else None


def _gains(old: Sequence[float], new: Sequence[float]) -> bool:
    """Tell whether the mean has risen by more than two standard errors."""
    error = math.sqrt(sum(statistics.variance(part) / len(part) for part in (old, new)))
    return statistics.fmean(new) - statistics.fmean(old) > 2 * error


def are_sparse(returns: Sequence[float]) -> bool:
    """Tell whether only a few episodes have earned anything, so that learning has hardly begun."""
    return min(returns) == statistics.median_low(returns) < max(returns)
