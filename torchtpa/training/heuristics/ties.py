"""Notice that no candidate earns anything, as where a reward is sparse."""

import math
from dataclasses import dataclass

import numpy as np

from torchtpa.utils.stateful import Stateful

# Whole episodes find MountainCar's flag in fewer steps than this, and random actions never do.
PATIENCE = 50_000


@dataclass
class Ties(Stateful):
    """A count of the steps for which every return has been the lowest ever seen."""

    lowest: float = math.inf
    steps: int = 0
    patience: int = PATIENCE

    @property
    def have_lasted(self) -> bool:
        return self.steps >= self.patience

    def update(self, returns: np.ndarray, steps: int) -> None:
        """Take a generation's returns, worst first."""
        if len(returns):
            self.lowest = min(self.lowest, float(returns[0]))
            self.steps = self.steps + steps if returns[-1] == self.lowest else 0
