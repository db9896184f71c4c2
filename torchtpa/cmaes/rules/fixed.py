"""No step-size adaptation at all."""

from dataclasses import dataclass

from torchtpa.cmaes.constants import Constants
from torchtpa.cmaes.rules.base import Evidence, Memory, Rule


@dataclass(frozen=True)
class Fixed(Rule):
    """σ never changes. C still adapts, so the distribution can shrink or grow slowly."""

    def adapt(self, memory: Memory, seen: Evidence, c: Constants) -> tuple[float, bool]:
        return 0.0, True
