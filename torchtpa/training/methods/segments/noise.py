"""The noise by which a candidate's outputs differ from the mean's, and how its size adapts."""

import math

import torch
from torch import Tensor

from torchtpa.utils.stateful import Stateful

# A verdict of one standard error changes ln σ by this much. The outputs' shares change more slowly.
GAIN, SHARE_GAIN = 0.03, 0.008
# σ grows until its harm shows by this many standard errors.
BIAS = 1.0
CLIP = 4.0
# σ stays above this share of its first value, which has fallen by √2 after this many generations.
FLOOR, FLOOR_TIME = 0.7, 40
SMALLEST_SHARE = 0.5


class OutputNoise(Stateful):
    """Normal mutations of the outputs, each with its own deviation.

    Noise always costs some reward, but without it nothing is learnt. So σ is as large as it can be
    before the segments with the larger mutations are clearly the worse ones.
    """

    saved = ("deviations", "updates")

    def __init__(self, outputs: int, sigma: float, limits: tuple[float, ...]) -> None:
        self.deviations = torch.full((outputs,), sigma, dtype=torch.float32, device="cpu")
        self.first_sigma, self.limits, self.updates = sigma, limits, 0

    @property
    def sigma(self) -> float:
        """The root mean square of an output's mutation."""
        return float(self.deviations.square().mean().sqrt())

    def axis_ratio(self) -> float:
        return float(self.deviations.max() / self.deviations.min())

    def update(self, z: Tensor, fitness: Tensor) -> None:
        """Take the segments' mutations, in units of the deviations, and their fitness."""
        weights = torch.nn.functional.normalize(fitness - fitness.mean(), dim=0)
        # Each verdict is how much larger mutations of one output gained, in standard errors.
        verdicts = (weights @ z.square()).cpu() / math.sqrt(2)
        overall = float((verdicts.sum() / math.sqrt(len(verdicts))).clamp(-CLIP, CLIP))
        sigma = self.sigma * math.exp(GAIN * (overall + BIAS))
        self.deviations = self.deviations * (SHARE_GAIN * verdicts).exp()
        self.deviations.clamp_(min=SMALLEST_SHARE * self.sigma)
        self.updates += 1
        floor = FLOOR * self.first_sigma / math.sqrt(1 + self.updates / FLOOR_TIME)
        self._scale_to(max(sigma, floor))

    def widen(self) -> None:
        """Explore farther, after a generation in which no mutation made any difference."""
        self._scale_to(self.sigma * math.exp(2 * GAIN))

    def _scale_to(self, sigma: float) -> None:
        low, high = self.limits
        self.deviations = self.deviations * (min(max(sigma, low), high) / self.sigma)


def undisturbed(x: Tensor, z: Tensor) -> Tensor:
    """Return the segments' observations `x`, less the linear effect of their own mutations `z`.

    A segment's later observations show its mutation. Credit on them would teach the policy to
    cancel the noise, with a feedback that grows until it oscillates.
    """
    segments, outputs = z.shape
    if len(x) == segments:  # The first observation of a segment comes before its mutation.
        return x
    table = x.reshape(segments, -1)
    effects = z.T @ (table - table.mean(0)) / (segments + outputs)  # z is standard normal.
    # The network is shown no value beyond those that it has met.
    return (table - z @ effects).view(x.shape).clamp_(x.amin(0), x.amax(0))
