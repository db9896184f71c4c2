"""Normal random numbers that cost nothing to draw, and that can be drawn again."""

import math
import random
from collections.abc import Sequence

import torch
from torch import Tensor

SIZE = 1 << 20
# A slice is at most this long, so that slices begin in many different places.
LONGEST = SIZE // 2


class NoiseTable:
    """A table of normal numbers, of which each draw is a slice (Salimans et al., 2017).

    Drawing them anew would take as long as the forward pass that they mutate.
    """

    def __init__(self, seed: int) -> None:
        generator = torch.Generator().manual_seed(seed % 2**63)
        self.numbers = torch.randn(SIZE, generator=generator, dtype=torch.float32, device="cpu")
        self.copies: dict[torch.device, Tensor] = {}

    def draw(self, shape: Sequence[int], device: torch.device, places: random.Random) -> Tensor:
        """Return numbers of this shape, which the caller must not write to."""
        if device not in self.copies:
            self.copies[device] = self.numbers.to(device)
        table, count, parts = self.copies[device], math.prod(shape), []
        for done in range(0, max(count, 1), LONGEST):
            length = min(LONGEST, count - done)
            first = places.randrange(SIZE - length)
            parts.append(table[first : first + length])
        return (parts[0] if len(parts) == 1 else torch.cat(parts)).view(tuple(shape))
