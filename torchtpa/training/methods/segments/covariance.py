"""The covariance of a network's mutations: a Kronecker product for each linear layer."""

from typing import ClassVar

import torch
from torch import Tensor

from torchtpa.utils.stateful import Stateful

LARGEST_FACTOR = 512  # inputs or outputs; a wider layer has a multiple of the identity there
RATE, OFF_DIAGONAL = 0.1, 0.3  # of the rank-μ update, and the share of it for correlations
DAMPING = 0.003  # of the projection, for a segment whose inputs are nearly parallel
CONDITION = 1e3  # of the factor over the outputs


class Isotropic(Stateful):
    """The covariance of weights that belong to no linear layer: the same variance for each."""

    saved: ClassVar[tuple[str, ...]] = ("direction",)

    def __init__(self, places: Tensor, gain: float) -> None:
        """`places` are those of the weights in the flat vector, as a matrix."""
        self.places, self.gain = places, gain
        self.direction = torch.zeros_like(places, dtype=torch.float32)  # of the last step, as a Z

    def mutations(self, z: Tensor) -> Tensor:
        return self.gain * z

    def update(self, z: Tensor, weights: Tensor, inputs: Tensor | None) -> Tensor:
        """Returns the weighted sum of the mutations."""
        self.direction = torch.tensordot(weights, z, 1)
        return self.mutations(self.direction)


class Kronecker(Isotropic):
    """The covariance of a linear layer, whose mutations are A Z P with Z standard normal.

    P whitens the layer's inputs, the bias's 1 among them, so that each output moves by about 1.
    A is learnt from the fitness, as the covariance of CMA-ES is.
    """

    saved = ("direction", "A", "P", "second_moments", "observed")

    def __init__(self, places: Tensor, gain: float, ridge: float) -> None:
        super().__init__(places, gain)
        self.learns = True  # A
        self.ridge, self.observed = ridge, 0
        self.A, self.P = (
            torch.eye(
                size if size <= LARGEST_FACTOR else 1, dtype=torch.float32, device=places.device
            )
            for size in places.shape
        )
        self.second_moments = torch.zeros_like(self.P)
        self.P /= places.shape[1] ** 0.5

    @property
    def scale(self) -> float:
        """Of an output's mutation, as the root of its mean square."""
        return float(self.A.norm()) / len(self.A) ** 0.5

    def mutations(self, z: Tensor) -> Tensor:
        left = self.gain * self.A
        return _times(
            left * z if len(left) == 1 else left.expand(*z.shape[:-2], -1, -1) @ z, self.P
        )

    def update(self, z: Tensor, weights: Tensor, inputs: Tensor | None) -> Tensor:
        """`inputs` are the layer's in each segment, (candidates, steps, inputs)."""
        assert inputs is not None
        # Z̃ = Uᵀ X is the part of Z that the segment's whitened inputs X could feel.
        x, steps = _times(inputs, self.P), inputs.shape[1]
        gram = x @ x.mT
        damped = gram + DAMPING * steps * torch.eye(steps, dtype=x.dtype, device=x.device)
        u = torch.linalg.solve(damped, x @ z.mT)
        gram_u = gram @ u
        mean_square = max(float((u * gram_u).sum()) / z.numel(), 1e-20)

        weighted = (weights[:, None, None] * u).flatten(0, 1)
        self.direction = weighted.T @ x.flatten(0, 1) / mean_square**0.5  # Σ w Z̃
        step = self.mutations(self.direction)
        if self.learns and len(self.A) == z.shape[1]:
            self._rank_mu(weighted.T @ gram_u.flatten(0, 1) / (mean_square * z.shape[2]))
        return step

    def observe(self, inputs: Tensor) -> None:
        """Take in a generation's inputs (steps, inputs), and renew P."""
        self.observed += 1
        moments = inputs.T @ inputs if len(self.P) == inputs.shape[1] else inputs.square().sum()
        self.second_moments.lerp_(moments / len(inputs), 1 / self.observed)
        if self.observed % min(1 + len(self.P) // 50, self.observed) == 0:  # a wide layer, lazily
            variances, axes = torch.linalg.eigh(self.second_moments.cpu().double())
            variances = variances.clamp(min=1e-30)
            gains = 1 / (variances + self.ridge * variances.mean())
            self.P = (axes * (gains / (gains @ variances)).sqrt() @ axes.T).to(self.P)

    def axis_ratio(self) -> float:
        lengths = torch.linalg.svdvals(self.A.cpu())
        return float(lengths[0] / lengths[-1])

    def _rank_mu(self, gradient: Tensor) -> None:
        """From Σ w Z̃ Z̃ᵀ for each input. The weights sum to 0, so no identity is taken off."""
        gradient = torch.lerp(gradient.diag().diag(), gradient, OFF_DIAGONAL)
        updated = self.A @ torch.linalg.matrix_exp(RATE * gradient.cpu()).to(self.A)
        lengths = torch.linalg.svdvals(updated.cpu())
        if lengths[0] < CONDITION * lengths[-1]:
            self.A = updated


def _times(rows: Tensor, factor: Tensor) -> Tensor:
    return rows * factor if len(factor) == 1 else rows @ factor
