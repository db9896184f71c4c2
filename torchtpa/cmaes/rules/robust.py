"""The default of `minimize`, `optimize_module` and `Optimizer`."""

from dataclasses import dataclass

from torchtpa.cmaes.constants import Constants
from torchtpa.cmaes.rules.base import Evidence, Memory
from torchtpa.cmaes.rules.rank import RankTPA

PLATEAU_GROWTH, PLATEAU_GENERATIONS = 0.4, 30


@dataclass(frozen=True)
class RobustTPA(RankTPA):
    """The rank form, which noise does not mislead, made to cope with equal values too.

    A plateau at the start is a reason to look further. One that the search has led to, such as an
    error rate of zero, is not.
    """

    shares_ties = True

    def adapt(self, memory: Memory, seen: Evidence, c: Constants) -> tuple[float, bool]:
        at_the_start = not memory.signal and seen.generation <= PLATEAU_GENERATIONS
        if at_the_start and min(seen.costs) == max(seen.costs):
            return PLATEAU_GROWTH, True
        return super().adapt(memory, seen, c)
