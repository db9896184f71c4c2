"""Box bounds, as a map from an unbounded search space into the box."""

import math
import zlib

import torch
from torch import Tensor

from torchtpa.errors import InputError

WIDEST_MARGIN = 0.25  # for boxes that are wide, or open on one side
CHUNK = 1 << 18  # numbers mapped at a time, so that the temporaries stay small


class Box:
    """The identity inside, a parabola within a margin of each wall, and mirrored beyond.

    The parabola's vertex lies one margin outside the wall, so an optimum on the wall becomes a
    smooth minimum of the search space.
    """

    def __init__(self, low: Tensor, high: Tensor, dtype: torch.dtype) -> None:
        self.low, self.high = _inward(low, dtype, math.inf), _inward(high, dtype, -math.inf)
        crossed = ~(self.low < self.high)
        if crossed.any():
            i = int(crossed.nonzero()[0])
            raise InputError(
                f"bounds must be (low, high) with low below high, but coordinate {i} has low "
                f"{float(low[i]):g} and high {float(high[i]):g}."
            )
        self.width = self.high - self.low
        self.margin = (self.width / 20).clamp(max=WIDEST_MARGIN)
        self._terms = torch.stack([self.low, self.high, self.margin])

    def inside(self, points: Tensor) -> Tensor:
        """Map rows of the search space into the box, in place."""
        low, high, margin = self._terms.to(points)
        period = 2 * (high - low + 2 * margin)
        for x in points.split(max(1, CHUNK // len(low))):
            mirror = x.clamp(low - margin, high + margin)
            beyond = x - mirror
            back = beyond.abs().fmod_(period)
            torch.sub(mirror, torch.minimum(back, period - back).copysign_(beyond), out=x)
            under, over = (low + margin - x).clamp_(min=0), (x - high + margin).clamp_(min=0)
            x.add_((under.square_() - over.square_()).div_(4 * margin)).clamp_(low, high)
        return points

    def preimage(self, point: Tensor) -> Tensor:
        """The point of the search space that `inside` maps to this one."""
        x, margin = point.clamp(self.low, self.high), self.margin
        near_low = self.low - margin + 2 * (margin * (x - self.low)).sqrt()
        near_high = self.high + margin - 2 * (margin * (self.high - x)).sqrt()
        upper = torch.where(x > self.high - margin, near_high, x)
        return torch.where(x < self.low + margin, near_low, upper)

    def fingerprint(self) -> str:
        """Tells boxes apart, without a copy of the walls in every saved state."""
        return f"#{zlib.crc32(self._terms[:2].cpu().numpy().tobytes()):08x}"


def _inward(wall: Tensor, dtype: torch.dtype, direction: float) -> Tensor:
    """The nearest value of `dtype` that is not outside the wall: float32's 0.1 is above 0.1."""
    rounded = wall.to(dtype)
    outside = rounded.to(wall) < wall if direction > 0 else rounded.to(wall) > wall
    moved = rounded.nextafter(torch.full_like(rounded, direction))
    return torch.where(outside, moved, rounded).to(wall)
