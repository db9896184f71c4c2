"""The rank form of two-point adaptation."""

import math
from dataclasses import dataclass

from torchtpa.cmaes.constants import Constants
from torchtpa.cmaes.rules.base import Evidence, Memory, Probes, Rule


@dataclass(frozen=True)
class RankTPA(Rule):
    """TPA by the ranks of two probes in the population (Hansen, Atamna and Auger, 2014)."""

    least_popsize = 4

    @property
    def probes(self) -> Probes:
        return Probes.RANKED

    def adapt(self, memory: Memory, seen: Evidence, c: Constants) -> tuple[float, bool]:
        if seen.probe_values is None:
            return 0.0, True
        plus, minus = seen.ranks[-2:]
        tie = seen.probe_values[0] == seen.probe_values[1]
        lead = 0.0 if tie else (minus - plus) / (c.popsize - 1)
        memory.signal = 0.7 * memory.signal + 0.3 * lead
        return memory.signal / math.sqrt(c.n), memory.signal < 0.5
