"""Train a network whose weights and activations are all +1 or -1, on its error rate.

Every gradient in it is zero, so backpropagation has nothing to go by.
"""

import torch
from torch import Tensor, nn

import torchtpa

BITS, CLASSES, FLIPPED = 32, 4, 0.2


class Binary(nn.Linear):
    def forward(self, x: Tensor) -> Tensor:
        return x.sign() @ self.weight.sign().T


def error_rate(model: nn.Module, patterns: Tensor, count: int) -> Tensor:
    """On new copies of the patterns, with some of their bits flipped."""
    labels = torch.randint(CLASSES, (count,))
    x = patterns[labels] * (torch.rand(count, BITS) - FLIPPED).sign()
    return (model(x).argmax(1) != labels).float().mean()


if __name__ == "__main__":
    torch.manual_seed(0)
    patterns = torch.randn(CLASSES, BITS).sign()
    model = nn.Sequential(Binary(BITS, 15, bias=False), Binary(15, CLASSES, bias=False))
    print(f"Wrong before: {error_rate(model, patterns, 10_000):.1%}")
    torchtpa.optimize_module(
        model, lambda m: error_rate(m, patterns, 128), noisy=True, max_evals=10_000, seed=0
    )
    print(f"Wrong after:  {error_rate(model, patterns, 10_000):.1%}")
