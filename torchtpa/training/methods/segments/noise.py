"""The noise by which a candidate's outputs differ from the mean's."""

import math

import torch
from torch import Tensor

from torchtpa.utils.stateful import Stateful

# These are the rate of the rank-μ update, and the share of that rate for correlations.
RATE, OFF_DIAGONAL = 0.1, 0.3
CONDITION = 1e3
# With more outputs than this, only each one's own deviation is learnt.
LARGEST_FULL = 256
# The floor begins at 0.8 of the first σ, and has fallen by √2 after 40 generations.
FLOOR, FLOOR_TIME = 0.8, 40


class OutputNoise(Stateful):
    """Mutations A z of the outputs, with z standard normal. A is learnt as CMA-ES learns its C.

    Noise always costs some reward at once, so the update alone would shrink A long before the mean
    has arrived. Each output's deviation therefore has a floor, which falls as 1/√t.
    """

    saved = ("A", "updates")

    def __init__(self, outputs: int, sigma: float, limits: tuple[float, float]) -> None:
        self.A = sigma * torch.eye(outputs, dtype=torch.float32, device="cpu")
        self.first_sigma, self.limits, self.updates = sigma, limits, 0

    @property
    def sigma(self) -> float:
        """The root mean square of an output's mutation."""
        return float(self.A.norm()) / len(self.A) ** 0.5

    def axis_ratio(self) -> float:
        lengths = torch.linalg.svdvals(self.A)
        return float(lengths[0] / lengths[-1])

    def update(self, z: Tensor, weights: Tensor) -> None:
        """Take the segments' z and their standardised fitness."""
        weights = (weights - weights.mean()) / weights.abs().sum()
        gradient = ((weights[:, None] * z).T @ z).cpu()
        share = OFF_DIAGONAL if len(gradient) <= LARGEST_FULL else 0.0
        gradient = torch.lerp(gradient.diag().diag(), gradient, share)
        before, self.A = self.A, self.A @ torch.linalg.matrix_exp(RATE * gradient)
        self.updates += 1
        floor = FLOOR * self.first_sigma / math.sqrt(1 + self.updates / FLOOR_TIME)
        self.A *= (floor / self.A.norm(dim=1, keepdim=True)).clamp(min=1)
        self.A *= min(max(self.sigma, self.limits[0]), self.limits[1]) / self.sigma
        if not self.axis_ratio() < CONDITION:
            self.A = before
