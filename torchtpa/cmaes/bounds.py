"""Box bounds, as a map from an unbounded search space into the box."""

import math
import zlib

import torch
from torch import Tensor

from torchtpa.utils.errors import InputError

# This limits the margin of a box that is wide, or open on one side.
WIDEST_MARGIN = 0.25
# So many numbers are mapped at a time, so that the temporary tensors stay small.
CHUNK = 1 << 18


class Box:
    """A boundary transformation: the identity inside, a parabola near each bound, mirrored beyond.

    The parabola's vertex lies one margin outside the bound, so an optimum on the bound becomes a
    smooth minimum of the search space. A coordinate whose bounds are equal is fixed there.
    """

    def __init__(self, low: Tensor, high: Tensor, dtype: torch.dtype) -> None:
        fixed = (low == high) & low.isfinite()
        self.fixed, self.value = fixed if fixed.any() else None, low
        # A fixed variable is searched without bounds, and its value is then overwritten.
        low, high = low.where(~fixed, -math.inf), high.where(~fixed, math.inf)
        self.low, self.high = inward(low, dtype, math.inf), inward(high, dtype, -math.inf)
        crossed = ~(self.low < self.high)
        if crossed.any():
            i = int(crossed.nonzero()[0])
            raise InputError(
                f"bounds must be (low, high) with low below high, but coordinate {i} has low "
                f"{float(low[i]):g} and high {float(high[i]):g}."
            )
        # A device without float64 rounds the bounds first, and its saved states must match these
        # too.
        self._as_float32 = (
            inward(low.float(), dtype, math.inf),
            inward(high.float(), dtype, -math.inf),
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
            if self.fixed is not None:
                torch.where(self.fixed, self.value.to(x), x, out=x)
        return points

    def preimage(self, point: Tensor) -> Tensor:
        """Return the point of the search space that `inside` maps to this one."""
        x, margin = point.clamp(self.low, self.high), self.margin
        near_low = self.low - margin + 2 * (margin * (x - self.low)).sqrt()
        near_high = self.high + margin - 2 * (margin * (self.high - x)).sqrt()
        upper = torch.where(x > self.high - margin, near_high, x)
        return torch.where(x < self.low + margin, near_low, upper)

    def bounds(self) -> tuple[Tensor, Tensor]:
        if self.fixed is None:
            return self.low, self.high
        return self.low.where(~self.fixed, self.value), self.high.where(~self.fixed, self.value)

    def fingerprints(self) -> list[str]:
        """Tell boxes apart, without a copy of the bounds in every saved state.

        The first is this device's own, and the others those of a device with another precision.
        """
        exact = torch.stack(self.bounds()).cpu()
        forms = exact, exact.double(), torch.stack(self._as_float32).cpu()
        return [f"#{zlib.crc32(form.numpy().tobytes()):08x}" for form in forms]


def inward(bound: Tensor, dtype: torch.dtype, direction: float) -> Tensor:
    """Return the nearest value of `dtype` that is not outside the bound.

    Plain rounding would not do, since 0.1 in float32 lies above 0.1.
    """
    rounded = bound.to(dtype)
    outside = rounded.to(bound) < bound if direction > 0 else rounded.to(bound) > bound
    moved = rounded.nextafter(torch.full_like(rounded, direction))
    return torch.where(outside, moved, rounded).to(bound)
