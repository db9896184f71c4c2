"""The value baseline: what a state is worth, so that a few steps are scored by where they lead."""

import itertools
import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchtpa.utils.stateful import Stateful

WIDTH, EPOCHS, RATE = 64, 4, 2e-3
# An epoch has minibatches of 256 steps, or larger ones where there would be more than 16.
MINIBATCH, MOST_MINIBATCHES = 256, 16
FIRST_DECAY, SECOND_DECAY = 0.9, 0.99  # the decay rates of Adam's two moments
RESCALING = 0.1  # the weight of a generation's targets in their running mean and deviation


class Baseline(Stateful):
    """A state-value function: two ReLU layers, fitted by Adam to normalised targets.

    Its gradient is written out, since autograd and `torch.optim` cost three times the arithmetic.
    """

    saved = ("width", "weights", "first", "second", "updates", "centre", "spread")

    def __init__(self, inputs: int, generator: torch.Generator, width: int = WIDTH) -> None:
        self.inputs, self.width, self.generator, device = inputs, width, generator, generator.device
        size = sum(map(math.prod, self.shapes))
        self.weights, self.first, self.second = torch.zeros(
            3, size, dtype=torch.float32, device=device
        )
        for matrix in self._split(self.weights)[:4:2]:
            matrix.normal_(0, (2 / len(matrix)) ** 0.5, generator=generator)
        self.updates, self.centre, self.spread = 0, 0.0, 0.0

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        width = self.width
        return [(self.inputs, width), (width,), (width, width), (width,), (width, 1), (1,)]

    def __call__(self, x: Tensor) -> Tensor:
        outputs = _forward(self._split(self.weights), x.flatten(0, -2))[-1]
        return self.centre + self.spread * outputs.view(x.shape[:-1])

    def start_at(self, value: float) -> None:
        """Give every state this value, unless the baseline has been fitted already."""
        if not self.spread:
            self.centre = value

    def fit(self, x: Tensor, targets: Tensor) -> None:
        self.planned_fit(x, targets)()

    def planned_fit(self, x: Tensor, targets: Tensor) -> Callable[[], None]:
        """Return the fit as a job that draws no random numbers, so that any thread can run it."""
        epochs = EPOCHS if len(x) and self._rescale(targets) else 0
        shuffle = partial(torch.randperm, len(x), generator=self.generator, device=x.device)
        return partial(self._descend, x, targets, [shuffle() for _ in range(epochs)])

    def _descend(self, x: Tensor, targets: Tensor, orders: list[Tensor]) -> None:
        targets = (targets[:, None] - self.centre) / self.spread
        gradient = torch.empty_like(self.first)
        weights, parts = self._split(self.weights), self._split(gradient)
        count = min(max(1, len(x) // MINIBATCH), MOST_MINIBATCHES)
        for order in orders:
            shuffled = (table.index_select(0, order).tensor_split(count) for table in (x, targets))
            for inputs, wanted in zip(*shuffled, strict=True):
                backward(weights, inputs, wanted, parts)
                self._adam(gradient)

    def _rescale(self, targets: Tensor) -> bool:
        """Follow the targets' scale, and keep the values as they are (van Hasselt et al., 2016)."""
        share = RESCALING if self.spread else 1.0
        centre = self.centre + share * (float(targets.mean()) - self.centre)
        variance = float((targets - centre).square().mean())
        spread = math.sqrt((1 - share) * self.spread**2 + share * variance) or abs(centre)
        if spread:
            *_, last, bias = self._split(self.weights)
            last.mul_(self.spread / spread)
            bias.mul_(self.spread / spread).add_(
                (self.centre - centre) / spread * bool(self.spread)
            )
            self.centre, self.spread = centre, spread
        return bool(spread)

    def _adam(self, gradient: Tensor) -> None:
        self.updates += 1
        gradient.add_(1e-15)  # The moments of dead units would sink to slow, denormal numbers.
        self.first.lerp_(gradient, 1 - FIRST_DECAY)
        self.second.lerp_(gradient.mul_(gradient), 1 - SECOND_DECAY)
        rate = RATE * (1 - SECOND_DECAY**self.updates) ** 0.5 / (1 - FIRST_DECAY**self.updates)
        self.weights.addcmul_(self.first, self.second.add(1e-16).rsqrt_(), value=-rate)

    def _split(self, vector: Tensor) -> list[Tensor]:
        pieces = vector.split([math.prod(shape) for shape in self.shapes])
        return list(itertools.starmap(Tensor.view, zip(pieces, self.shapes, strict=True)))


def _forward(weights: list[Tensor], x: Tensor) -> list[Tensor]:
    """Return each layer's inputs, and then the outputs."""
    values = [x]
    for matrix, bias in zip(weights[::2], weights[1::2], strict=True):
        y = (values[-1] @ matrix).add_(bias)
        values.append(y if bias is weights[-1] else y.relu_())
    return values


def backward(weights: list[Tensor], x: Tensor, targets: Tensor, gradients: list[Tensor]) -> None:
    """Write the gradient of half the mean squared error into `gradients`."""
    *inputs, outputs = _forward(weights, x)
    error = outputs.sub_(targets).div_(len(x))
    for layer in reversed(range(len(inputs))):
        torch.mm(inputs[layer].T, error, out=gradients[2 * layer])
        torch.sum(error, 0, out=gradients[2 * layer + 1])
        if layer:
            error = (error @ weights[2 * layer].T).mul_(inputs[layer].sign_())
