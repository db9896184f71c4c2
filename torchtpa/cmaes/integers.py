"""Whole-number variables: rounded on the way out, with a floor under their deviation."""

from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torchtpa.cmaes.generation import Distribution
from torchtpa.utils.errors import InputError

# At this deviation, a neighbouring integer is still tried about once in 80 samples.
HIGHEST_FLOOR = 0.2
ALMOST_HALF = 0.499


class Integers:
    """Integer handling by rounding and a lower bound on the standard deviation."""

    def __init__(self, indices: Any, d: Distribution) -> None:
        n = d.constants.n
        listed = indices.tolist() if hasattr(indices, "tolist") else indices
        if not isinstance(listed, list | tuple | range | set) or not all(
            isinstance(i, Integral) and not isinstance(i, bool) and -n <= int(i) < n for i in listed
        ):
            raise InputError(f"integers must be a list of indices below {n}, not {indices!r}.")
        if len(listed) == n > len(set(listed)) and set(listed) <= {0, 1}:
            raise InputError(
                f"integers takes indices, and {list(listed)} looks like a mask. Pass "
                "numpy.flatnonzero of it."
            )
        self.indices = sorted({int(i) % n for i in listed})
        self.mask = torch.zeros_like(d.mean, dtype=torch.bool)
        self.mask[self.indices] = True
        # With a higher floor and many integers, nearly every candidate would have one of them
        # wrong.
        self.floor = min(HIGHEST_FLOOR, d.constants.mu_w / n)

    def widened(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        """Widen the bounds, so that the integers at the ends are drawn as often as others."""
        least, most = low.ceil(), high.floor()
        if (empty := self.mask & (least > most) & (low <= high)).any():
            raise InputError(
                f"The bounds of variable {int(empty.nonzero()[0])} hold no whole number."
            )
        spare = ALMOST_HALF * (least < most)
        return low.where(~self.mask, least - spare), high.where(~self.mask, most + spare)

    def rounded(self, points: Tensor) -> Tensor:
        return points.round().where(self.mask, points)

    def spacing(self, point: Tensor) -> Tensor:
        return torch.ones_like(point)

    def neighbours(self, point: Tensor, variable: int) -> Tensor:
        points = point.repeat(2, 1)
        points[:, variable] += self.spacing(point)[variable] * points.new_tensor([1, -1])
        return points

    def keep_moving(self, d: Distribution) -> None:
        least = self.floor * self.spacing(d.mean) / (d.sigma * d.model.deviations())
        d.scales = d.scales.maximum(least.nan_to_num()).where(self.mask, d.scales)
