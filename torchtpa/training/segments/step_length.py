"""Two-point adaptation of how far the mean moves."""

from dataclasses import dataclass

from torch import Tensor

from torchtpa.stateful import Stateful

PROBE_SHARE = 1 / 8  # of the segments, that the two probes play between them
PROBE_WIDTH = 0.6  # their distance from the mean, beside a candidate's
HALF_LIFE = 70  # of the step's square, in generations without a verdict
VERDICT_WEIGHT = 3.0


@dataclass
class StepLength(Stateful):
    """A decreasing step whose clock the probes set, after Kesten (1958).

    Noise needs a step that shrinks as 1/√t. While the plus probe wins, the last steps still led
    uphill, and the clock stands or runs back. While the minus probe wins, it runs fast.
    """

    clock: float = 0.0

    @property
    def factor(self) -> float:
        return (1 + self.clock / HALF_LIFE) ** -0.5

    def adapt(self, plus: Tensor, minus: Tensor) -> None:
        """From the standardised fitness of the segments that each probe played."""
        verdict = float(plus.sum() - minus.sum()) / max(1, len(plus) + len(minus)) ** 0.5
        self.clock = max(0.0, self.clock + 1 - VERDICT_WEIGHT * verdict)
