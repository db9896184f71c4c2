"""Random numbers that cost nothing to draw and can be drawn again, to mutate and to round."""

import math
import random
from collections.abc import Callable, Sequence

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


def add_step(weights: Tensor, change: Tensor, factor: float, draw: Callable[..., Tensor]) -> None:
    """Add a multiple of a change in place. `draw` gives normal numbers of a shape, on a device.

    A small step would be lost to rounding in bfloat16 or float16. There each sum is rounded up or
    down at random, so that on average it is exact.
    """
    if weights.dtype.itemsize >= 4:
        weights.add_(change, alpha=factor)
        return
    exact, kind = weights.float().add_(change, alpha=factor), torch.finfo(weights.dtype)
    # Clearing a float32's sign and fraction leaves the power of two below it.
    powers = exact.view(torch.int32).bitwise_and(0x7F800000).view(torch.float32)
    spacings = powers.clamp_(min=kind.tiny).mul_(kind.eps)
    # The lowest bits of a normal number are as good as uniform.
    bits = draw(exact.shape, exact.device).view(torch.int32).bitwise_and(0xFFF)
    weights.copy_(exact.div_(spacings).add_(bits, alpha=1 / 0x1000).floor_().mul_(spacings))
