"""This project's form of two-point adaptation, for noisy returns. docs/algorithm.md explains it."""

from dataclasses import dataclass

from torchtpa.cmaes.constants import Constants
from torchtpa.cmaes.rules.base import Evidence, Memory, Probes, Rule

LEVEL = 0.7  # the share of the candidates that the mean should beat
SLOPE = 0.5  # the weight of the plus probe's lead, against that of the level
# σ holds still between these, since noise alone would make it wander. Too large a σ is the safer
# error.
SHRINK_BELOW, GROW_ABOVE = -0.18, 0.12
RATE = 0.5


@dataclass(frozen=True)
class LevelTPA(Rule):
    """The probes ride with the next generation, and each is placed among its candidates.

    If the longer step beats more of them than the shorter one, σ is too small. If both beat nearly
    all of them, the candidates stray too far from a good mean, and σ is too large.
    """

    shares_ties = True

    @property
    def probes(self) -> Probes:
        return Probes.FRESH

    @property
    def offsets(self) -> tuple[float, float]:
        return 0.5, -0.5

    def adapt(self, memory: Memory, seen: Evidence, c: Constants) -> tuple[float, bool]:
        if seen.probe_values is None:
            return 0.0, True
        plus, minus = (_share_beaten(value, seen.costs) for value in seen.probe_values)
        verdict = SLOPE * (plus - minus) + LEVEL - (plus + minus) / 2
        memory.signal = 0.7 * memory.signal + 0.3 * verdict
        return RATE * (memory.signal - min(max(memory.signal, SHRINK_BELOW), GROW_ABOVE)), True


def _share_beaten(value: float, costs: list[float]) -> float:
    return sum((value < cost) + (value <= cost) for cost in costs) / (2 * len(costs))
