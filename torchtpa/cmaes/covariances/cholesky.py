"""The full matrix, sampled through its Cholesky factor."""

import torch
from torch import Tensor

from torchtpa.cmaes.covariances.full import FullCovariance


class CholeskyCovariance(FullCovariance):
    """A is the Cholesky factor: far cheaper than `eigh`, and TPA needs no principal axes."""

    _measured: tuple[Tensor, float] | None = None  # a factor and its axis ratio

    def whiten(self, y: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.A, y[:, None], upper=False)[:, 0]

    def isotropic(self, z: Tensor) -> Tensor:
        return z

    @property
    def rough_axis_ratio(self) -> float:
        """An estimate of the axis ratio, whose square root the factor's diagonal roughly spans."""
        return self.axis_ratio_bound**2

    def axis_ratio(self) -> float:
        """Return the exact axis ratio.

        It is costly, so it is computed only once for each factor.
        """
        if self._measured is None or self._measured[0] is not self.A:
            lengths = torch.linalg.svdvals(self.A.cpu().double())
            self._measured = self.A, float(lengths[0] / lengths[-1])
        return self._measured[1]

    def _decompose(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        factor = torch.linalg.cholesky(matrix)
        return factor, factor.diagonal().clone()
