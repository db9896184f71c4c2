"""A variance for each coordinate and a few long directions, in O(kn) time and memory.

The form of C, and its projection back to k directions, are VkD-CMA's (Akimoto and Hansen, 2016).
Here a change of the variances does not turn the directions, so the variances can learn at the
diagonal model's speed.
"""

import math

import torch
from torch import Tensor

from torchtpa.cmaes.constants import Constants
from torchtpa.cmaes.covariances.diagonal import DiagonalCovariance

DIRECTIONS = 8
# The path joins the directions with this share of the variances' c₁ as its weight.
PATH_SHARE = 0.25
# The directions' lengths are learnt at this rate divided by √n.
LENGTH_RATE = 1.0


class LowRankCovariance(DiagonalCovariance):
    """A covariance of the form D (I + Vᵀ S V) D.

    D² is the vector C, the k rows of V are orthonormal, and S holds the variance that each of them
    adds.
    """

    saved = (*DiagonalCovariance.saved, "V", "S")

    def __init__(self, constants: Constants, device: torch.device, dtype: torch.dtype) -> None:
        super().__init__(constants, device, dtype)
        k = min(DIRECTIONS, (constants.n + 1) // 2)
        self.V, self.S = self.C.new_zeros(k, constants.n), self.C.new_zeros(k)
        self.path_rate = PATH_SHARE * constants.c_1
        self.length_rate = min(0.1, LENGTH_RATE / math.sqrt(constants.n))
        self.along: Tensor | None = None  # z Vᵀ, (λ, k)
        self.stretched: Tensor | None = None  # y without D

    def set_population(self, z: Tensor | None) -> None:
        self.z = self.along = self.stretched = z
        if z is not None:
            directions, gains = self.V.to(z), ((1 + self.S).sqrt() - 1).to(z)
            self.along = z @ directions.T
            self.stretched = torch.addmm(z, self.along * gains, directions)

    def after_loading(self) -> None:
        super().after_loading()
        self.set_population(self.z)

    def scaled_steps(self, scale: Tensor, rows: slice) -> Tensor:
        assert self.stretched is not None
        return self._times_deviations(self.stretched[rows], scale)

    def color(self, z: Tensor) -> Tensor:
        return self._stretch(z, 0.5).mul_(self.C.sqrt())

    def whiten(self, y: Tensor) -> Tensor:
        return self._stretch(y / self.C.sqrt(), -0.5)

    def update(self, path: Tensor, weights: list[float]) -> None:
        scales = self.C.sqrt()
        lengths = self._learnt_lengths(weights).mul_(1 - self.path_rate).sqrt_()
        rows = torch.cat([self.V * lengths[:, None], (self.path_rate**0.5 * path / scales)[None]])
        super().update(self.whiten(path).mul_(scales), weights)
        self._keep_longest(rows.mul_(scales / self.C.sqrt()))

    def deviations(self) -> Tensor:
        return (self.S @ self.V.square()).add_(1).mul_(self.C).sqrt_()

    def matrix(self) -> Tensor:
        rows = self.V * self.S.sqrt()[:, None] * self.C.sqrt()
        return self.C.diag().addmm_(rows.T, rows)

    def axis_ratio(self) -> float:
        """Return the larger axis ratio of the two factors. The exact one would cost O(n³)."""
        return max(self.axis_ratio_bound, math.sqrt(1 + float(self.S.max())))

    def _stretch(self, z: Tensor, power: float) -> Tensor:
        """Return (I + Vᵀ S V)^power z."""
        return torch.addmv(z, self.V.T, (self.V @ z) * ((1 + self.S) ** power - 1))

    def _learnt_lengths(self, weights: list[float]) -> Tensor:
        """Return the new lengths of the directions.

        A direction grows if the better candidates went far along it, and shrinks if not.
        """
        assert self.along is not None
        growth = self.along.new_tensor(weights) @ (self.along.square() - 1)
        factors = growth.to(self.S).mul_(self.length_rate).clamp_(-1, 1).exp_()
        return ((1 + self.S) * factors - 1).clamp_(min=0)

    def _keep_longest(self, rows: Tensor) -> None:
        """Keep the k longest of the k + 1 principal axes of these rows."""
        # So small a matrix is quickest on the CPU, which also has float64.
        products = (rows @ rows.T).cpu().double()
        if not products.isfinite().all():
            return
        added, mixtures = (part.to(rows) for part in torch.linalg.eigh(products))
        eps = torch.finfo(rows.dtype).eps
        resolved = added[1:] > 100 * eps * added[-1]
        self.V = (mixtures[:, 1:] * added[1:].rsqrt().where(resolved, 0)).T @ rows
        self.S = added[1:].where(resolved, 0).clamp_(max=eps**-0.75)
