"""What holds a distribution in: limits on σ, a box, whole numbers, and the range of the dtype."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtpa.cmaes.bounds import Box
from torchtpa.cmaes.generation import Distribution
from torchtpa.cmaes.integers import Integers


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
