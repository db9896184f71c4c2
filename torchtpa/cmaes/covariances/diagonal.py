"""A variance for each coordinate and no correlations, in O(λn) time and memory."""

import math
from typing import ClassVar

import torch
from torch import Tensor

from torchtpa.cmaes.constants import Constants
from torchtpa.cmaes.covariances.base import Covariance
from torchtpa.utils.devices import large_empty, precise_dtype


class DiagonalCovariance(Covariance):
    """C is a vector. The λ × n work is done in the mean's dtype, on z alone."""

    saved: ClassVar[tuple[str, ...]] = ("C", "z", "axis_ratio_bound")
    fast_rates = True

    def __init__(self, constants: Constants, device: torch.device, dtype: torch.dtype) -> None:
        super().__init__(constants, device, torch.promote_types(dtype, torch.float32))
        self.C = torch.ones(constants.n, dtype=precise_dtype(device), device=device)

    def scaled_steps(self, scale: Tensor, rows: slice) -> Tensor:
        assert self.z is not None
        return self._times_deviations(self.z[rows], scale)

    def color(self, z: Tensor) -> Tensor:
        return self.deviations().mul_(z)

    def whiten(self, y: Tensor) -> Tensor:
        return y / self.deviations()

    def update(self, path: Tensor, weights: list[float]) -> None:
        assert self.z is not None
        squares = self.z.square_()  # Squaring in place is safe, because z is not needed again.
        growth = squares.new_tensor(self._rates(weights, squares)) @ squares
        factor = growth.to(self.C).add_(self.decay)
        self.C.mul_(factor).addcmul_(path, path, value=self.constants.c_1)

        smallest, largest = map(float, self.C.aminmax())
        floor = largest / self.largest_variance
        if smallest < floor or self._into_range(largest) != 1:
            self.C.clamp_(min=floor).mul_(self._into_range(largest))
        self.axis_ratio_bound = math.sqrt(largest / max(smallest, floor))

    def deviations(self) -> Tensor:
        return self.C.sqrt()

    def matrix(self) -> Tensor:
        return self.C.diag()

    def _times_deviations(self, rows: Tensor, scale: Tensor) -> Tensor:
        steps = large_empty(rows.shape, rows.dtype, rows.device)
        return torch.mul(rows, self.C.sqrt().mul_(scale).to(rows), out=steps)
