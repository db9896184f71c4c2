"""Diagonal decoding (Akimoto and Hansen, 2020): a full matrix between quickly learnt scales."""

import torch
from torch import Tensor

from torchtpa.cmaes.constants import decoding_rates
from torchtpa.cmaes.covariances.base import Covariance
from torchtpa.cmaes.covariances.full import FullCovariance


class DecodedCovariance(Covariance):
    """The covariance is D R D. The n scales in D learn far faster than the correlations in R."""

    saved = ("D", "R", "z", "axis_ratio_bound")

    def __init__(self, correlations: FullCovariance) -> None:
        super().__init__(correlations.constants, correlations.C.device, correlations.sample_dtype)
        self.R, self.D = correlations, torch.ones_like(correlations.lengths)
        self.c_1, self.c_mu = decoding_rates(self.constants)

    def set_population(self, z: Tensor | None) -> None:
        self.z = z
        self.R.set_population(z)

    def scaled_steps(self, scale: Tensor, rows: slice) -> Tensor:
        return self.R.scaled_steps(scale * self.D, rows)

    def color(self, z: Tensor) -> Tensor:
        return self.D * self.R.color(z)

    def whiten(self, y: Tensor) -> Tensor:
        return self.R.whiten(y / self.D)

    def isotropic(self, z: Tensor) -> Tensor:
        return self.R.isotropic(z)

    def update(self, path: Tensor, weights: list[float]) -> None:
        assert self.z is not None
        squares = self.isotropic(torch.cat([self.z, self.whiten(path)[None]])).square_()
        rates = [self.c_mu * weight for weight in self._tempered(weights, squares[:-1])]
        growth = squares.new_tensor([*rates, self.c_1]) @ squares
        growth -= self.c_mu * sum(weights) + self.c_1
        # Where variables are strongly correlated, a small change of scale turns a long axis away.
        damping = max(1.0, self.R.rough_axis_ratio - 1)

        self.R.accumulate(path / self.D, weights)
        self.D.mul_(growth.div_(2 * damping).clamp_(-1, 1).exp_())
        if self.R.is_stale:
            self._take_scales()
            self.R.refresh()
        self._keep_in_range()

    def deviations(self) -> Tensor:
        return self.R.deviations().mul_(self.D)

    def matrix(self) -> Tensor:
        return self.R.matrix().mul_(torch.outer(self.D, self.D))

    def axis_ratio(self) -> float:
        lengths = torch.linalg.svdvals((self.D[:, None] * self.R.A).cpu().double())
        return float(lengths[0] / lengths[-1])

    def _take_scales(self) -> None:
        """Move what R has learnt of the scales into D, which leaves D R D as it is."""
        scales = self.R.deviations().nan_to_num_(1, 1).clamp_(1e-3, 1e3)
        self.R.C.div_(torch.outer(scales, scales))
        self.D.mul_(scales)

    def _keep_in_range(self) -> None:
        smallest, largest = (float(end) ** 2 for end in self.D.aminmax())
        floor = largest / self.largest_variance
        if smallest < floor or self._into_range(largest) != 1:
            self.D.clamp_(min=floor**0.5).mul_(self._into_range(largest) ** 0.5)
        # Scales alone lose no precision, however far apart they are.
        self.axis_ratio_bound = self.R.axis_ratio_bound
