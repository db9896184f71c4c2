"""Two-point adaptation of how far the mean moves."""

from dataclasses import dataclass

from torch import Tensor

from torchtpa.cmaes import kesten
from torchtpa.utils.stateful import Stateful

PROBE_SHARE = 1 / 8  # of the segments, that the two probes play between them
PROBE_WIDTH = 0.6  # their distance from the mean, beside a candidate's
HALF_LIFE = 70


@dataclass
class StepLength(Stateful):
    """The length of the mean's step, which shrinks by Kesten's rule."""

    clock: float = 0.0

    @property
    def factor(self) -> float:
        return kesten.factor(self.clock, HALF_LIFE)

    def adapt(self, plus: Tensor, minus: Tensor) -> None:
        """From the standardised fitness of the segments that each probe played."""
        verdict = float(plus.sum() - minus.sum()) / max(1, len(plus) + len(minus)) ** 0.5
        self.clock = kesten.advanced(self.clock, verdict)
