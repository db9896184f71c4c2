"""Covariance models. Each keeps C, a factor A with A Aᵀ = C, and the steps y = A z in play."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchtpa.cmaes.constants import Constants
from torchtpa.cmaes.state import Stateful
from torchtpa.memory import require_memory
from torchtpa.precision import precise_dtype

# C is decomposed each time that it may have changed by this much along one axis. The active
# update needs it below 1 to keep C positive definite with a stale factor.
LAZINESS = 0.5


class Covariance(Stateful, ABC):
    C: Tensor
    z: Tensor | None = None  # the population in play, (λ, n), standard normal
    axis_ratio_bound = 1.0  # at most the ratio of the longest axis to the shortest, and cheap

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

    @abstractmethod
    def scaled_steps(self, scale: Tensor, rows: slice) -> Tensor:
        """A new tensor of scale · y for these rows of the population."""

    @abstractmethod
    def color(self, z: Tensor) -> Tensor:
        """A z."""

    @abstractmethod
    def whiten(self, y: Tensor) -> Tensor:
        """A⁻¹ y."""

    def isotropic(self, z: Tensor) -> Tensor:
        """C^(-1/2) A z. For a factor that does not rotate, z itself serves."""
        return z

    @abstractmethod
    def update(self, path: Tensor, weights: list[float]) -> None:
        """C ← decay · C + c₁ p pᵀ + c_μ Σ wᵢ yᵢ yᵢᵀ, with weights in the population's order."""

    @abstractmethod
    def deviations(self) -> Tensor:
        """√Cᵢᵢ."""

    def axis_ratio(self) -> float:
        return self.axis_ratio_bound

    def _rates(self, weights: list[float], squares: Tensor) -> list[float]:
        """c_μ wᵢ, the negative ones times n/‖zᵢ‖², so that no long bad step makes C indefinite."""
        c, pairs = self.constants, zip(weights, squares.sum(1).tolist(), strict=True)
        return [c.c_mu * (w if w >= 0 else w * c.n / max(norm, 1e-20)) for w, norm in pairs]

    def _into_range(self, largest: float) -> float:
        """The factor, nearly always 1, that keeps C's largest variance far from overflow."""
        return min(max(largest, 1 / self.largest_variance), self.largest_variance) / largest


class DiagonalCovariance(Covariance):
    """C is a vector. The λ × n work is done in the mean's dtype, on z alone."""

    _saved = ("C", "z", "axis_ratio_bound")

    def __init__(self, constants: Constants, device: torch.device, dtype: torch.dtype) -> None:
        super().__init__(constants, device, torch.promote_types(dtype, torch.float32))
        self.C = torch.ones(constants.n, dtype=precise_dtype(device), device=device)

    def scaled_steps(self, scale: Tensor, rows: slice) -> Tensor:
        assert self.z is not None
        return self.z[rows] * self.color(scale).to(self.sample_dtype)

    def color(self, z: Tensor) -> Tensor:
        return self.deviations().mul_(z)

    def whiten(self, y: Tensor) -> Tensor:
        return y / self.deviations()

    def update(self, path: Tensor, weights: list[float]) -> None:
        assert self.z is not None
        squares = self.z.square_()  # in place: z is not needed again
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


class FullCovariance(Covariance):
    """C is a matrix, and A = B D from its eigenvectors B and axis lengths D."""

    _saved = ("C", "A", "lengths", "z", "y", "stale_for", "axis_ratio_bound")

    def __init__(self, constants: Constants, device: torch.device, dtype: torch.dtype) -> None:
        n, precise = constants.n, precise_dtype(device)
        require_memory(
            6 * n * n * precise.itemsize,  # C, A, and the input, output and workspace of eigh
            device,
            f"A full covariance for {n:,} parameters",
            'Use covariance="diagonal".',
        )
        super().__init__(constants, device, precise)
        self.C = torch.eye(n, dtype=precise, device=device)
        self.A = self.C.clone()
        self.lengths = torch.ones(n, dtype=precise, device=device)
        self.y: Tensor | None = None
        self.stale_for = 0
        self.interval = max(1, int(LAZINESS / (n * (constants.c_1 + constants.c_mu))))

    def set_population(self, z: Tensor | None) -> None:
        self.z, self.y = z, None if z is None else z @ self.A.T

    def scaled_steps(self, scale: Tensor, rows: slice) -> Tensor:
        assert self.y is not None
        return self.y[rows] * scale

    def color(self, z: Tensor) -> Tensor:
        return self.A @ z

    def whiten(self, y: Tensor) -> Tensor:
        return (y @ self.A) / self.lengths.square()

    def isotropic(self, z: Tensor) -> Tensor:
        return self.A @ (z / self.lengths)

    def update(self, path: Tensor, weights: list[float]) -> None:
        assert self.z is not None and self.y is not None
        # The path rides as one more row, so that C is passed over once.
        rows = torch.cat([self.y, path.unsqueeze(0)])
        rates = rows.new_tensor([*self._rates(weights, self.z * self.z), self.constants.c_1])
        self.C.addmm_(rows.T * rates, rows, beta=self.decay)
        self.stale_for += 1
        if self.stale_for >= self.interval:
            self._refresh()

    def deviations(self) -> Tensor:
        return self.C.diagonal().abs().sqrt_()

    def _refresh(self) -> None:
        """Decompose C, lifting its diagonal for as long as that fails."""
        self.stale_for = 0
        largest = float(self.C.diagonal().max())
        if 0 < largest < math.inf:
            if self._into_range(largest) != 1:
                self.C.mul_(self._into_range(largest))
            lift = largest * self._into_range(largest) * torch.finfo(self.C.dtype).eps
            while lift < largest * self._into_range(largest):
                if self._try_decompose():
                    return
                lift *= 30
                self.C.diagonal().add_(lift)
        self.C = self.A @ self.A.T  # past repair: go back to the last C that could be decomposed

    def _try_decompose(self) -> bool:
        # A device without float64 (Apple's MPS) may lack the decompositions too.
        matrix = self.C if self.C.dtype == torch.float64 else self.C.cpu().double()
        try:
            factor, lengths = self._decompose(matrix)
        except torch.linalg.LinAlgError:
            return False
        listed = lengths.tolist()
        if not all(0 < length < math.inf for length in listed):  # a negative variance gives NaN
            return False
        self.A, self.lengths = factor.to(self.C).contiguous(), lengths.to(self.C)
        self.axis_ratio_bound = max(listed) / min(listed)
        return True

    def _decompose(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        variances, axes = torch.linalg.eigh(matrix)
        lengths = variances.sqrt()
        return axes * lengths, lengths


class CholeskyCovariance(FullCovariance):
    """A is the Cholesky factor: far cheaper than `eigh`, and TPA needs no principal axes."""

    _measured: tuple[Tensor, float] | None = None  # a factor and its axis ratio

    def whiten(self, y: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.A, y[:, None], upper=False)[:, 0]

    def isotropic(self, z: Tensor) -> Tensor:
        return z

    def axis_ratio(self) -> float:
        """Costs what Cholesky saves, so it is computed only when asked, and once for a factor."""
        if self._measured is None or self._measured[0] is not self.A:
            lengths = torch.linalg.svdvals(self.A.cpu().double())
            self._measured = self.A, float(lengths[0] / lengths[-1])
        return self._measured[1]

    def _decompose(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        factor = torch.linalg.cholesky(matrix)
        return factor, factor.diagonal().clone()
