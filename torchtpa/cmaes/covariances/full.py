"""The full covariance matrix, sampled through its eigenvectors or its Cholesky factor."""

import math

import torch
from torch import Tensor

from torchtpa.cmaes.constants import Constants, decoding_rates
from torchtpa.cmaes.covariances.base import Covariance
from torchtpa.utils.devices import precise_dtype, require_memory

# C is decomposed each time that it may have changed by this much along one axis. The active
# update needs it below 1 to keep C positive definite with a stale factor. The usual value is 0.1,
# which `bench_optimizer.py laziness` shows to save no evaluations.
LAZINESS = 0.5


class FullCovariance(Covariance):
    """C is a matrix, and A = B D from its eigenvectors B and axis lengths D."""

    saved = ("C", "A", "lengths", "z", "y", "stale_for", "axis_ratio_bound")

    def __init__(self, constants: Constants, device: torch.device, dtype: torch.dtype) -> None:
        n, precise = constants.n, precise_dtype(device)
        require_memory(
            6 * n * n * precise.itemsize,  # C, A, and the input, output and workspace of eigh
            device,
            f"A full covariance for {n:,} parameters",
            'Use covariance="diagonal", or "low-rank".',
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
        return self.A @ (z / self.lengths) if z.ndim == 1 else (z / self.lengths) @ self.A.T

    @property
    def rough_axis_ratio(self) -> float:
        return self.axis_ratio_bound

    @property
    def is_stale(self) -> bool:
        return self.stale_for >= self.interval

    def update(self, path: Tensor, weights: list[float]) -> None:
        self.accumulate(path, weights)
        if self.is_stale:
            self.refresh()

    def accumulate(self, path: Tensor, weights: list[float]) -> None:
        assert self.z is not None and self.y is not None
        # The path is added as one more row, so that one pass over C is enough.
        rows = torch.cat([self.y, path.unsqueeze(0)])
        rates = rows.new_tensor([*self._rates(weights, self.z * self.z), self.constants.c_1])
        self.C.addmm_(rows.T * rates, rows, beta=self.decay)
        self.stale_for += 1

    def deviations(self) -> Tensor:
        return self.C.diagonal().abs().sqrt_()

    def matrix(self) -> Tensor:
        return (self.C + self.C.T) / 2

    def refresh(self) -> None:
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
        # C cannot be repaired, so go back to the last one that could be decomposed.
        self.C = self.A @ self.A.T

    def _try_decompose(self) -> bool:
        # A device without float64 (Apple's MPS) may lack the decompositions too.
        matrix = self.C if self.C.dtype == torch.float64 else self.C.cpu().double()
        try:
            factor, lengths = self._decompose(matrix)
        except torch.linalg.LinAlgError:
            return False
        listed = lengths.tolist()
        # A negative variance gives NaN here.
        if not all(0 < length < math.inf for length in listed):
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


class DecodedCovariance(Covariance):
    """Diagonal decoding (Akimoto and Hansen, 2020), where the covariance is D R D.

    The n scales in D learn far faster than the correlations in R.
    """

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
