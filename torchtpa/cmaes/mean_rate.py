"""The share of its step that the mean takes, and how the probes adapt that."""

import math
from dataclasses import dataclass

from torchtpa.stateful import Stateful

HALF_LIFE, VERDICT_WEIGHT = 50, 3.0
FEW = 100  # dimensions, up to which σ adapts quickly enough by itself


@dataclass
class MeanRate(Stateful):
    """The learning rate of the mean, c_m.

    Under noise a step should shrink as 1/√t, while σ stays wide enough to see through the noise.
    As in Kesten (1958), t is a clock that stands or runs back while the plus probe wins.
    """

    value: float = 1.0
    clock: float | None = None  # None if the rate is fixed

    def adapt(self, probe_values: tuple[float, float] | None, n: int) -> None:
        if self.clock is not None and probe_values is not None:
            plus, minus = probe_values
            verdict = (plus < minus) - (minus < plus)
            self.clock = max(0.0, self.clock + 1 - VERDICT_WEIGHT * verdict)
            self.value = max((1 + self.clock / HALF_LIFE) ** -0.5, min(1.0, math.sqrt(FEW / n)))
