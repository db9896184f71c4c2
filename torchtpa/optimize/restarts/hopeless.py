"""What `restart_strategy="auto"` adds to doubling: when to give a search up, and when to sweep."""

import math
from dataclasses import dataclass, field

from torchtpa.optimize.restarts.sweep import is_gain
from torchtpa.utils.stateful import Stateful

# A search is hopeless if it lies this many spreads of its recent values above the best value.
HOPELESS = 30
# The search that follows a sweep's gain starts with this share of the first step size.
POLISH = 0.003


@dataclass
class AutoRestarts(Stateful):
    """The criteria for an early restart, and for a coordinate search between two restarts."""

    recent: list[list[float]] = field(default_factory=list)  # generations' best and median costs
    is_known: bool = False  # whether they are enough to judge by
    swept_at: float = math.inf  # the best cost when the last sweep began
    has_gained: bool = False  # whether any sweep has gained

    def note(self, lowest: float, median: float, n: int, popsize: int) -> None:
        window = 10 + 3 * n // popsize
        self.recent = [*self.recent, [lowest, median]][-window:]
        self.is_known = len(self.recent) == window

    def forget(self) -> None:
        self.recent, self.is_known = [], False

    def is_hopeless(self, best: float) -> bool:
        """Tell whether the search is settling into a valley that is far worse than the best."""
        if not self.is_known:
            return False
        lowest, highest = min(low for low, _ in self.recent), max(mid for _, mid in self.recent)
        return lowest - best > HOPELESS * (highest - lowest)

    def is_sweep_due(self, best: float) -> bool:
        return is_gain(best, self.swept_at)
