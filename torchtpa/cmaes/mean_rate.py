"""The share of its step that the mean takes, and how the probes adapt that."""

import math
from dataclasses import dataclass

from torchtpa.cmaes import kesten
from torchtpa.utils.stateful import Stateful

HALF_LIFE = 50
# Up to this many dimensions, σ adapts quickly enough by itself.
FEW = 100


@dataclass
class MeanRate(Stateful):
    """The learning rate of the mean, c_m.

    It shrinks by Kesten's rule, while σ stays wide enough to see through the noise.
    """

    value: float = 1.0
    clock: float | None = None  # None if the rate is fixed

    def adapt(self, probe_values: tuple[float, float] | None, n: int) -> None:
        if self.clock is not None and probe_values is not None:
            plus, minus = probe_values
            verdict = (plus < minus) - (minus < plus)
            self.clock = kesten.advanced(self.clock, verdict)
            self.value = max(kesten.factor(self.clock, HALF_LIFE), min(1.0, math.sqrt(FEW / n)))
