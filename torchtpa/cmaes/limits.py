"""What holds a distribution in: limits on σ, a box, whole numbers, and the range of the dtype."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torchtpa.cmaes.bounds import Box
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


@dataclass(frozen=True)
class Limits:
    sigma_range: tuple[float, float]
    box: Box | None
    dtype: torch.dtype  # of the points that the caller gets
    integers: Integers | None = None

    def sigma(self, d: Distribution, sigma: float) -> float:
        """Return σ held within the user's limits.

        It is also kept from overflowing, and from growing wider than the bounds leave room for.
        """
        low, high = self.sigma_range
        deviations = d.model.deviations().mul_(d.scales)
        sigma = min(sigma, torch.finfo(self.dtype).max / 100 / max(float(deviations.max()), 1e-2))
        if self.box is not None and sigma > d.sigma:
            sigma = max(d.sigma, min(sigma, float((self.box.width / deviations).max()) / 3))
        return min(max(sigma, low, torch.finfo(d.mean.dtype).tiny), high)

    def fit_scales(self, d: Distribution) -> None:
        """Shrink the scales to fit the box, and keep integer variables moving.

        Steps much wider than the box would only sample its mirror images at random.
        """
        if self.box is not None:
            widest = self.box.width / (3 * d.sigma * d.model.deviations())
            d.scales = torch.minimum(d.scales, widest)
        if self.integers is not None:
            self.integers.keep_moving(d)

    def hold_mean(self, d: Distribution) -> None:
        largest = torch.finfo(self.dtype).max
        d.mean.clamp_(-largest / 2, largest / 2)

    def nearest(self, points: Tensor) -> Tensor:
        """Return the allowed points that are nearest to these."""
        if self.box is not None:
            points = points.clamp(*(bound.to(points) for bound in self.box.bounds()))
        return points if self.integers is None else self.integers.rounded(points)

    def handed_out(self, points: Tensor) -> Tensor:
        """Map rows of the search space to the caller's points. The rows may be overwritten."""
        points = points if self.box is None else self.box.inside(points)
        return (points if self.integers is None else self.integers.rounded(points)).to(self.dtype)
