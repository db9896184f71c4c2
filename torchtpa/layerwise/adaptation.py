"""How the two scales of the layerwise search adapt: the rate of the mean's step, and σ."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchtpa.utils.comparing import tamed
from torchtpa.utils.stateful import Stateful

# A verdict is clipped at this many standard errors.
CLIP = 2.0
SMOOTHING = 0.3  # the weight of the newest verdict
FIRST_GAIN, LAST_GAIN = 0.6, 0.1  # Both scales adapt quickly at first, to forget their start.
# After this many verdicts, the floor of the rate has fallen by √2.
FLOOR_TIME = 5
UNANIMOUS, CEILING_GROWTH, LARGEST_RATE = 1.9, 1.015, 1e3
# Where the loss is not smooth at all, σ may do this much harm beyond its target.
ROUGH_HARM = 0.25
SMOOTH = 0.3  # the roughness below which a loss is taken to have no jumps
JUMPY, RECOVERY = 0.5, 0.02  # Each bend above the first raises the roughness by the second.
# If most pairs tie, mutations may move the examples' losses by this share of their spread, or by
# more if fewer than this many pairs would be left to learn from.
TIED_SPREAD, FEWEST_UNTIED = 0.28, 8
LARGEST_SIGMA = 10.0


def verdict_of(gains: Tensor) -> float:
    """Return the longer probe's lead in standard errors, from its lead in each comparison."""
    gains = gains.nan_to_num(0, 0, 0)
    largest = float(gains.abs().max())
    if not largest:
        return 0.0
    gains = gains / largest
    # A few comparisons that all agree count as much as many can.
    lead = float(gains.sum() / gains.norm()) * max(1.0, CLIP / math.sqrt(len(gains)))
    return max(-CLIP, min(CLIP, lead))


@dataclass
class Rate(Stateful):
    """Two-point adaptation of the length of the mean's step.

    The verdict has a bias towards shorter steps, or noise would hold the rate up for ever. But the
    step that gains most at once is too short in the long run. So the rate has a floor, which falls
    from its peak as 1/√t, and faster only while the shorter probe wins clearly. It also has a
    ceiling, since the first gains come from merely scaling the weights up.
    """

    saved = ("value", "highest", "alpha_s", "verdicts", "peak")

    value: float
    highest: float
    bias: float
    floor_time: float = FLOOR_TIME
    alpha_s: float = 0.0
    verdicts: int = 0
    peak: float = 0.0

    def adapt(self, verdict: float) -> None:
        self.verdicts += 1
        gain = max(LAST_GAIN, FIRST_GAIN / math.sqrt(self.verdicts))
        self.alpha_s += SMOOTHING * (verdict - self.bias - self.alpha_s)
        # The weights are still far from their goal, so allow longer steps.
        if self.alpha_s + self.bias > UNANIMOUS:
            self.highest = min(self.highest * CEILING_GROWTH, LARGEST_RATE)
        self.value = min(self.highest, self.value * math.exp(gain * self.alpha_s))
        overshoot = max(0.0, -1 - (self.alpha_s + self.bias))
        self.peak = max(self.peak * math.exp(-gain * overshoot), self.value)
        self.value = max(self.value, self.peak / math.sqrt(1 + self.verdicts / self.floor_time))


@dataclass
class Sigma(Stateful):
    """The size of mutations, which is set by the harm that they do.

    A mirrored pair's costs have an odd part, half their difference, which is the signal. Their even
    part is how far their mean lies above the unmutated cost. A larger σ sees through ties and
    jumps, and a smaller one is less misled by curvature, so σ holds the mean of the even parts
    at a share of the signal.
    """

    saved = ("value", "checks", "roughness")

    value: float
    harm: float  # that share, for a smooth loss
    lowest: float = 0.0
    checks: int = 0
    roughness: float = 1.0  # the least `bend` so far: near 0 for a smooth loss, and 1 with jumps

    def adapt(self, plus: Tensor, minus: Tensor, plain: Tensor, of_examples: bool) -> None:
        """Take the costs of some mirrored pairs, and of the mean on the same examples."""
        usable = (plus + minus + plain).isfinite()
        odd, even = tamed((plus - minus)[usable] / 2), tamed(((plus + minus) / 2 - plain)[usable])
        # If all pairs tie, either nothing has changed and σ must grow, or both sides are broken.
        excess = 2.0 if not len(odd) or even.sum() > 0 else 0.0
        if len(odd) and (signal := float(odd.square().mean().sqrt())):
            bend = float(even.square().mean()) / signal**2
            # A smooth loss bends less as σ shrinks, but one with jumps bends more. Without this
            # way back, a loss that had once looked smooth would drive σ to zero.
            if self.roughness < SMOOTH and bend > JUMPY:
                self.roughness += RECOVERY
            self.roughness = min(self.roughness, bend)
            harm = abs(float(even.mean())) / signal
            excess = harm / (self.harm + ROUGH_HARM * self.roughness)
            # A loss such as accuracy cannot get much worse, however large σ grows.
            if of_examples and 2 * int((odd == 0).sum()) > len(odd) > 1:
                spread = float(plain[usable].std()) or 2 * signal / TIED_SPREAD
                untied = int(odd.count_nonzero())
                excess = max(excess, min(signal / (TIED_SPREAD * spread), untied / FEWEST_UNTIED))
        self.checks += 1
        gain = max(LAST_GAIN, 1 / math.sqrt(self.checks))
        self.value *= math.exp(gain * max(-1.0, 1 - excess))
        self.value = min(max(self.value, self.lowest), LARGEST_SIGMA)
