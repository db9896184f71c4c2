"""Whiten a layer's inputs, so that a few large components do not drown out the rest."""

import torch
from torch import Tensor

from torchtpa.utils.stateful import Stateful


class Whitening(Stateful):
    """The running second moments M of some inputs, and K = (M + ridge · mean(diag M) · I)⁻¹.

    Only the `rank` main axes of M are kept, and all other directions share one variance. So the
    memory grows with the number of inputs, and not with its square.
    """

    saved = ("axes", "variances", "trace", "observed")

    def __init__(self, inputs: int, rank: int, device: torch.device) -> None:
        self.inputs, self.rank = inputs, min(rank, inputs)
        self.axes = torch.zeros(inputs, 0, dtype=torch.float32, device=device)
        self.variances = torch.zeros(0, dtype=torch.float32, device=device)
        self.trace, self.observed = float(inputs), 0

    def observe(self, rows: Tensor, least_share: float) -> None:
        """Mix a sample (count, inputs) into M, with at least this weight."""
        mean_square = float(rows.square().sum()) / max(1, len(rows))
        if not 0 < mean_square < 1e30:
            return
        self.observed += 1
        share = max(least_share, 1 / self.observed)
        basis = self._basis(rows)
        old, new = basis.T @ self.axes, rows @ basis
        rest = self._rest() * torch.eye(len(old), dtype=old.dtype, device=old.device)
        moments = (old * (self.variances - self._rest())) @ old.T + rest
        moments.lerp_(new.T @ new / len(rows), share)
        # The matrix is small, and not every device has this decomposition in float64.
        variances, axes = torch.linalg.eigh(moments.cpu().double())
        self.variances = variances[-self.rank :].clamp(min=0).to(old)
        self.axes = basis @ axes[:, -self.rank :].to(old)
        self.trace += share * (mean_square - self.trace)

    def apply(self, rows: Tensor, ridge: float, power: float = 1.0) -> Tensor:
        """Return the rows times this power of K, scaled so that tr(K M) is 1."""
        rest, damping = self._rest(), ridge * self.trace / self.inputs
        gains, rest_gain = 1 / (self.variances + damping), 1 / (rest + damping)
        total = float(gains @ self.variances) + rest_gain * rest * (self.inputs - len(gains))
        gains, rest_gain = (gains / total) ** power, (rest_gain / total) ** power
        along = (rows @ self.axes).mul_(gains - rest_gain)
        return torch.addmm(rows, along, self.axes.T, beta=rest_gain)

    def _rest(self) -> float:
        """Return the variance of each direction that is not among the axes."""
        others = self.inputs - len(self.variances)
        return max(0.0, self.trace - float(self.variances.sum())) / others if others else 0.0

    def _basis(self, rows: Tensor) -> Tensor:
        """Return orthonormal directions among which the new main axes nearly lie."""
        if self.inputs <= 2 * self.rank:
            return torch.eye(self.inputs, dtype=rows.dtype, device=rows.device)
        guesses = torch.cat([self.axes, rows.T[:, : self.rank - self.axes.shape[1]]], 1)
        directions = torch.cat([guesses, rows.T @ (rows @ guesses)], 1)
        return torch.linalg.qr(directions.cpu()).Q.to(rows.device)  # MPS has no such operator.


class Frequencies(Stateful):
    """The whitening of an embedding's one-hot inputs, whose second moments M are diagonal."""

    saved = ("shares", "observed")
    trace = 1.0

    def __init__(self, inputs: int, device: torch.device) -> None:
        self.shares = torch.full((inputs,), 1 / inputs, dtype=torch.float32, device=device)
        self.observed = 0

    def observe(self, indices: Tensor, least_share: float) -> None:
        self.observed += 1
        counts = torch.bincount(indices, minlength=len(self.shares))
        share = max(least_share, 1 / self.observed)
        self.shares = self.shares.lerp(counts.to(self.shares) / max(1, len(indices)), share)

    def gains(self, ridge: float) -> Tensor:
        """Return the diagonal of K. The damping is in units of a typical input's frequency."""
        gains = 1 / (self.shares + ridge * self.shares.square().sum())
        return gains / (gains @ self.shares)

    def apply(self, rows: Tensor, ridge: float, power: float = 1.0) -> Tensor:
        return rows * self.gains(ridge) ** power
