"""What the optimizer asks of a covariance model."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchtpa.cmaes.constants import Constants
from torchtpa.utils.devices import precise_dtype
from torchtpa.utils.stateful import Stateful


class Covariance(Stateful, ABC):
    """A covariance model: it keeps C, a factor A with A Aᵀ = C, and the steps y = A z in play."""

    fast_rates = False  # whether it has few enough entries for the diagonal model's rates
    C: Tensor
    z: Tensor | None = None  # the population in play, (λ, n), standard normal
    axis_ratio_bound = 1.0  # a cheap lower bound on the ratio of the longest axis to the shortest

    def __init__(
        self, constants: Constants, device: torch.device, sample_dtype: torch.dtype
    ) -> None:
        self.constants = constants
        self.sample_dtype = sample_dtype
        self.decay = 1 - constants.c_1 - constants.c_mu * sum(constants.weights)
        # A search that goes on long after converging would drive C out of range.
        self.largest_variance = torch.finfo(precise_dtype(device)).max ** 0.4

    def set_population(self, z: Tensor | None) -> None:
        self.z = z

    def after_loading(self) -> None:
        """Restore the dtypes, since loaded tensors come in the device's most precise one."""
        if self.z is not None:
            self.z = self.z.to(self.sample_dtype)

    @abstractmethod
    def scaled_steps(self, scale: Tensor, rows: slice) -> Tensor:
        """Return a new tensor of scale · y for these rows of the population."""

    @abstractmethod
    def color(self, z: Tensor) -> Tensor:
        """Return A z, which has the covariance C."""

    @abstractmethod
    def whiten(self, y: Tensor) -> Tensor:
        """Return A⁻¹ y, which undoes `color`."""

    def isotropic(self, z: Tensor) -> Tensor:
        """Return C^(-1/2) A z, for a vector or rows.

        That is z itself if the factor does not rotate.
        """
        return z

    @abstractmethod
    def update(self, path: Tensor, weights: list[float]) -> None:
        """Apply equation 15, C ← decay · C + c₁ p pᵀ + c_μ Σ wᵢ yᵢ yᵢᵀ.

        The weights are in the order of the population.
        """

    @abstractmethod
    def deviations(self) -> Tensor:
        """Return √Cᵢᵢ for each coordinate."""

    @abstractmethod
    def matrix(self) -> Tensor:
        """Return C as a new (n, n) tensor."""

    def axis_ratio(self) -> float:
        return self.axis_ratio_bound

    def _rates(self, weights: list[float], squares: Tensor) -> list[float]:
        return [self.constants.c_mu * weight for weight in self._tempered(weights, squares)]

    def _tempered(self, weights: list[float], squares: Tensor) -> list[float]:
        """Return the negative wᵢ times n/‖zᵢ‖², so that no long bad step makes C indefinite."""
        n, pairs = self.constants.n, zip(weights, squares.sum(1).tolist(), strict=True)
        return [w if w >= 0 else w * n / max(norm, 1e-20) for w, norm in pairs]

    def _into_range(self, largest: float) -> float:
        """Return the factor, nearly always 1, that keeps C's largest variance far from overflow."""
        return min(max(largest, 1 / self.largest_variance), self.largest_variance) / largest
