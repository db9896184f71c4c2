"""The diagonal model, with shorter steps along the axes that dominate each layer's inputs.

Inputs such as pixels or ReLU units share a few large components. A mutation of a layer's weights
would change its outputs almost wholly through those, and the rest would go unfelt.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchtpa.cmaes.covariances.diagonal import DiagonalCovariance

# Where a weight matrix begins in the search vector, its rows, the axes (k, columns), and the
# factor on steps along each.
Block = Sequence[Any]


class WhitenedCovariance(DiagonalCovariance):
    """A = P √C, where C is diagonal, and P is fixed and acts on each row of each weight matrix."""

    saved = (*DiagonalCovariance.saved, "blocks")
    blocks: Sequence[Block] = ()
    y: Tensor | None = None

    def set_population(self, z: Tensor | None) -> None:
        self.z = z
        self.y = None if z is None else self._times_p(self._times_deviations(z, z.new_ones(())), 1)

    def after_loading(self) -> None:
        super().after_loading()
        self.set_population(self.z)

    def scaled_steps(self, scale: Tensor, rows: slice) -> Tensor:
        assert self.y is not None
        return self.y[rows] * scale.to(self.y)

    def color(self, z: Tensor) -> Tensor:
        return self._times_p(self.C.sqrt().mul_(z), 1)

    def whiten(self, y: Tensor) -> Tensor:
        return self._times_p(y.clone(), -1).div_(self.C.sqrt())

    def update(self, path: Tensor, weights: list[float]) -> None:
        super().update(self._times_p(path.clone(), -1), weights)

    def deviations(self) -> Tensor:
        """Return √Cᵢᵢ. It is exact if C is constant along each row of a layer, as it nearly is."""
        variances = self.C.clone()
        for start, rows, axes, factors in self.blocks:
            matrix = variances[start : start + rows * axes.shape[1]].view(rows, -1)
            matrix.mul_(1 + (factors.square() - 1) @ axes.square())
        return variances.sqrt_()

    def matrix(self) -> Tensor:
        return self._times_p(self._times_p(self.C.diag(), 1).T.contiguous(), 1)

    def _times_p(self, steps: Tensor, power: int) -> Tensor:
        """Multiply one step or several by this power of the whitening, in place."""
        for start, rows, axes, factors in self.blocks:
            part = steps[..., start : start + rows * axes.shape[1]].unflatten(-1, (rows, -1))
            part += part @ (axes.T * (factors**power - 1)).to(steps) @ axes.to(steps)
        return steps
