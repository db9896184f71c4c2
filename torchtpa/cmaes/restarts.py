"""With what population and step size a search starts again: IPOP and BIPOP."""

import math
import random
from dataclasses import dataclass

from torchtpa.utils.stateful import Stateful


@dataclass
class IPOP(Stateful):
    """Restarts that double the population each time (Auger and Hansen, 2005)."""

    left: int
    count: int = 0

    def next(self, popsize: int, evaluations: int = 0) -> tuple[int, float] | None:
        """Return the next search's population and its factor for σ₀, or None if none is left."""
        if not self.left:
            return None
        self.left, self.count = self.left - 1, self.count + 1
        return 2 * popsize, 1.0


@dataclass(kw_only=True)
class BIPOP(IPOP):
    """Restarts that add small, local searches to IPOP's large ones (Hansen, 2009).

    The small ones have a small, random step size and get as many evaluations as the large ones.
    They do not count as restarts.
    """

    first_popsize: int
    largest_popsize: int
    seed: int
    small: bool = False  # whether the present search is a small, local one
    spent_small: int = 0
    spent_large: int = 0

    def next(self, popsize: int, evaluations: int = 0) -> tuple[int, float] | None:
        if not self.left:
            return None
        self.spent_small += evaluations * self.small
        self.spent_large += evaluations * (not self.small and self.count > 0)
        self.small = self.spent_small < self.spent_large
        if not self.small:
            following = super().next(self.largest_popsize)
            self.largest_popsize *= 2
            return following
        self.count += 1
        generator = random.Random(self.seed + self.count)
        growth = (self.largest_popsize / 2 / self.first_popsize) ** (generator.random() ** 2)
        return math.floor(self.first_popsize * growth), 10 ** (-2 * generator.random())
