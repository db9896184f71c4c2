"""A distribution over the options of each categorical variable (CatCMA, Hamano et al., 2024)."""

import torch
from torch import Tensor

from torchtpa.utils.stateful import Stateful

RATE = 0.3
# At most this share of the candidates have the likeliest option of every choice.
ALL_LIKELIEST = 0.73


class Categories(Stateful):
    """Independent categorical distributions, learnt from the same ranking as the Gaussian."""

    saved = ("chances",)

    def __init__(self, sizes: list[int]) -> None:
        self.chances = [torch.ones(k, dtype=torch.float64, device="cpu") / k for k in sizes]

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """Draw option indices (count, variables), stratified because a population is small."""
        columns = []
        for chances in self.chances:
            order = torch.randperm(count, generator=generator, device="cpu")
            offsets = torch.rand(count, generator=generator, dtype=chances.dtype, device="cpu")
            columns.append(torch.bucketize((order + offsets) / count, chances.cumsum(0)[:-1]))
        return torch.stack(columns, 1).double()

    def likeliest(self) -> Tensor:
        return torch.stack([chances.argmax() for chances in self.chances]).double()

    def update(self, drawn: Tensor, weights: Tensor) -> None:
        """Take a natural gradient step, and keep every option's chance above a margin."""
        margin = 1 - ALL_LIKELIEST ** (1 / len(self.chances))
        for chances, places in zip(self.chances, drawn.long().T, strict=True):
            chances.lerp_(torch.zeros_like(chances).index_add_(0, places, weights), RATE)
            least = margin / max(1, len(chances) - 1)
            above = (chances - least).clamp(min=0)
            chances.copy_(least + above * (1 - least * len(chances)) / above.sum())
