"""The share of its step that the mean takes, and how the probes adapt that."""

import math
from dataclasses import dataclass

from torchtpa.utils.stateful import Stateful

# Without verdicts, the square of the rate has halved after this many generations.
HALF_LIFE = 50
VERDICT_WEIGHT = 3.0
# Up to this many dimensions, σ adapts quickly enough by itself.
FEW = 100


@dataclass
class MeanRate(Stateful):
    """The learning rate of the mean, c_m, which shrinks by Kesten's rule (1958).

    Noise needs a step that shrinks as 1/√t, while σ stays wide enough to see through it. As long as
    the plus probe wins, the last steps still led the right way, and the clock t runs back. While
    the minus probe wins, it runs fast.
    """

    value: float = 1.0
    clock: float | None = None  # None if the rate is fixed

    def adapt(self, probe_values: tuple[float, float] | None, n: int) -> None:
        if self.clock is not None and probe_values is not None:
            plus, minus = probe_values
            verdict = (plus < minus) - (minus < plus)
            self.clock = max(0.0, self.clock + 1 - VERDICT_WEIGHT * verdict)
            floor = min(1.0, math.sqrt(FEW / n))
            self.value = max((1 + self.clock / HALF_LIFE) ** -0.5, floor)
