"""How the two scales of the layerwise search adapt: the mean's rate, and σ."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchtpa.utils.stateful import Stateful

SMOOTHING = 0.3  # the weight of the newest verdict
CLIP = 2.0  # standard errors
FIRST_GAIN, LAST_GAIN = 0.6, 0.1
FLOOR_TIME = 30
SIGMA_GAIN = 0.1
SIGMA_LIMITS = 1e-6, 10.0


def verdict_of(gains: Tensor) -> float:
    """Return the longer probe's lead in standard errors, from its lead in each comparison."""
    gains = gains.nan_to_num(0, 0, 0)
    largest = float(gains.abs().max())
    if not largest:
        return 0.0
    gains = gains / largest
    return max(-CLIP, min(CLIP, float(gains.sum() / gains.norm())))


@dataclass
class Rate(Stateful):
    """Two-point adaptation of the length of the mean's step.

    The verdict has a bias towards shorter steps, or noise would hold the rate up for ever.
    """

    value: float
    bias: float
    alpha_s: float = 0.0
    verdicts: int = 0
    floor: float = 0.0

    def adapt(self, verdict: float) -> None:
        self.verdicts += 1
        gain = max(LAST_GAIN, FIRST_GAIN / math.sqrt(self.verdicts))
        self.alpha_s += SMOOTHING * (verdict - self.bias - self.alpha_s)
        self.value = min(1.0, self.value * math.exp(gain * self.alpha_s))
        self.floor = max(self.floor, self.value)
        self.value = max(self.value, FLOOR * self.floor)


FLOOR = 0.05


@dataclass
class Sigma(Stateful):
    """The size of mutations."""

    value: float
    target: float
    checks: int = 0
    ratio: float = 0.0

    def adapt(self, plus: Tensor, minus: Tensor, plain: Tensor) -> None:
        """Take the costs of some mirrored pairs, and of the mean on the same examples."""
        usable = (plus + minus + plain).isfinite()
        self.checks += 1
        harm = float(((plus + minus) / 2 - plain)[usable].mean())
        signal = float(((plus - minus) / 2)[usable].square().mean().sqrt())
        ratio = abs(harm) / signal if signal else 0.0
        self.ratio += 0.1 * (ratio - self.ratio)
        gain = max(SIGMA_GAIN, 1 / math.sqrt(self.checks)) * bool(SIGMA_GAIN)
        self.value *= math.exp(gain * max(-1.0, 1 - ratio / self.target))
        self.value = min(max(self.value, SIGMA_LIMITS[0]), SIGMA_LIMITS[1])
