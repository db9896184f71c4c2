"""A network of your own: `torchtpa train --env CartPole-v1 --agent agents/residual.py:make`."""

from torch import Tensor, nn


class Residual(nn.Module):
    """A linear policy with a small nonlinear correction."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.direct = nn.Linear(inputs, outputs)
        self.correction = nn.Sequential(nn.Linear(inputs, 4), nn.Tanh(), nn.Linear(4, outputs))

    def forward(self, x: Tensor) -> Tensor:
        return self.direct(x) + self.correction(x)


def make(inputs: int, outputs: int) -> nn.Module:
    return Residual(inputs, outputs)
