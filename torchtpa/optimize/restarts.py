"""What population and step size a search starts again with."""

import math
import random
from dataclasses import dataclass

STRATEGIES = ("auto", "ipop", "bipop")


@dataclass
class Restarts:
    """IPOP doubles the population each time. BIPOP (Hansen, 2009) spends as much again on small
    searches with a small, random step size, and does not count those as restarts.
    """

    left: int
    bipop: bool
    first_popsize: int
    largest_popsize: int
    seed: int
    count: int = 0
    small: bool = False  # whether the present search is
    spent_small: int = 0
    spent_large: int = 0

    def next(self, evaluations: int) -> tuple[int, float] | None:
        """After a search of so many evaluations: a population size, and a factor for σ₀."""
        if not self.left:
            return None
        self.spent_small += evaluations * self.small
        self.spent_large += evaluations * (not self.small and self.count > 0)
        self.count += 1
        self.small = self.bipop and self.spent_small < self.spent_large
        if not self.small:
            self.left, self.largest_popsize = self.left - 1, 2 * self.largest_popsize
            return self.largest_popsize, 1.0
        chance = random.Random(self.seed + self.count)
        growth = (self.largest_popsize / 2 / self.first_popsize) ** (chance.random() ** 2)
        return math.floor(self.first_popsize * growth), 10 ** (-2 * chance.random())
