"""The blocks into which a network's parameters fall, each with the direction of its next step."""

import math
from collections.abc import Callable, Sequence
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn import functional

from torchtpa.layerwise.calls import EmbeddingCall, LinearCall
from torchtpa.layerwise.whitening import Frequencies, Whitening
from torchtpa.utils.stateful import Stateful

Draw = Callable[[Sequence[int], torch.device], Tensor]  # gives normal numbers of a shape
# The length of a step is measured on this many rows of inputs.
SAMPLE = 32
# The unit of a layer whose outputs start at zero is this share of the size of its inputs.
SMALLEST_UNIT = 0.05
# Any other parameter that starts at zero has this unit.
UNIT_AT_ZERO = 0.1


class Block(Stateful):
    """A parameter that is no layer's, such as a norm's gain. Each of its numbers is mutated.

    Attributes:
        unit: the scale of its mutations and steps. It stays as it began, since steps in
            proportion to the present size would let the weights grow without bound.
        growth: the factor by which mutations for single examples have grown since.
        direction: the weighted sum of recent mutations, along which the mean moves.
        length: of the direction, by the measure in which `unit` is given.
        in_place: whether a mutation must be written into the parameters to take effect.
    """

    saved: ClassVar[tuple[str, ...]] = ("unit", "growth", "direction", "length")
    growth = 1.0
    in_place = True

    def __init__(self, parameter: Tensor) -> None:
        self.parameters, self.device = [parameter], parameter.device
        self.direction = torch.zeros(parameter.shape, dtype=torch.float32, device=self.device)
        self.unit, self.length = root_mean_square(parameter.detach()) or UNIT_AT_ZERO, 0.0

    @property
    def size(self) -> int:
        return self.direction.numel()

    @property
    def gain(self) -> float:
        """How many units of change one unit of deviation in each weight makes."""
        return 1.0

    def parts(self, change: Tensor) -> list[Tensor]:
        """Return a change of the direction's shape as one tensor for each parameter."""
        return [change]

    def measure(self) -> None:
        """Renew `length`."""
        self.length = root_mean_square(self.direction)


class Layer(Block):
    """A layer's weight and bias, as one matrix (outputs, inputs) whose last input may be a 1.

    Its unit is the deviation of its outputs, and its inputs are whitened.
    """

    saved = (*Block.saved, "first_spread", "whitening", "sample")
    in_place = False
    copies_inputs = False  # set if the network changes them in place after the layer's call

    def __init__(self, call: LinearCall, y: Tensor, has_bias: bool, rank: int) -> None:
        weight = call.weight
        self.parameters = [weight, call.bias] if has_bias and call.bias is not None else [weight]
        self.device, self.has_bias, self.is_transposed = weight.device, has_bias, call.is_transposed
        shape = weight.shape[::-1] if self.is_transposed else (len(weight), weight[0].numel())
        self.outputs, self.inputs = shape[0], shape[1] + has_bias
        # It has the weight's order in memory, which makes adding it several times as fast.
        sides = (self.outputs, self.inputs)[:: -1 if self.is_transposed else 1]
        zeros = torch.zeros(sides, dtype=torch.float32, device=self.device)
        self.direction, self.length = zeros.T if self.is_transposed else zeros, 0.0
        self.whitening: Whitening | Frequencies = self._new_whitening(rank)
        self.sample = zeros[:0]
        self.first_spread = self.unit = max(_spread(y), self._smallest_unit(call)) or UNIT_AT_ZERO

    @property
    def gain(self) -> float:
        return math.sqrt(self.whitening.trace)

    def parts(self, change: Tensor) -> list[Tensor]:
        matrix, bias = self.split(change)
        weight = (
            matrix.T if self.is_transposed else matrix.unflatten(1, self.parameters[0].shape[1:])
        )
        return [weight] if bias is None else [weight, bias]

    def split(self, matrix: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the columns that belong to the weight, and the one of the bias, if any."""
        return (matrix[:, :-1], matrix[:, -1]) if self.has_bias else (matrix, None)

    def padded(self, rows: Tensor) -> Tensor:
        return functional.pad(rows, (0, 1), value=1.0) if self.has_bias else rows

    def observe(self, rows: Tensor, least_share: float) -> None:
        """Update the whitening from rows of inputs, which are in random order."""
        rows = self.padded(rows)
        if rows.isfinite().all():
            self.whitening.observe(rows, least_share)
            self.sample = rows[:SAMPLE].clone()

    def sample_inputs(self, count: int, draw: Draw, ridge: float) -> Tensor:
        """Draw vectors b from N(0, K), so that x·b has a variance of 1 over the inputs x."""
        return self.whitening.apply(draw((count, self.inputs), self.device), ridge, power=0.5)

    def add_outer(self, left: Tensor, right: Tensor, keep: float) -> None:
        """Scale the direction by `keep`, and add the sum of the outer products of the rows."""
        self.direction.addmm_(left.T, right, beta=keep)

    def add_credit(self, credit: Tensor, rows: Tensor, keep: float, ridge: float) -> None:
        """Do the same with whitened inputs, so that each row's outputs move along its credit."""
        if len(rows) < self.outputs:  # Whiten whichever table is the smaller.
            return self.add_outer(credit, self.whitening.apply(self.padded(rows), ridge), keep)
        product = credit.T @ rows
        if self.has_bias:
            product = torch.cat([product, credit.sum(0)[:, None]], 1)
        self.direction.mul_(keep).add_(self.whitening.apply(product, ridge))

    def follow_outputs(self, y: Tensor) -> None:
        """Let mutations grow with the root of the outputs' growth, so that they are still felt."""
        if 0 < (spread := _spread(y)) < math.inf:
            self.growth = math.sqrt(max(1.0, spread / self.first_spread))

    def measure(self) -> None:
        self.length = root_mean_square(self.sample @ self.direction.T) if len(self.sample) else 0.0

    def _new_whitening(self, rank: int) -> Whitening | Frequencies:
        return Whitening(self.inputs, rank, self.device)

    def _smallest_unit(self, call: LinearCall) -> float:
        return SMALLEST_UNIT * root_mean_square(call.x)


class Embedding(Layer):
    """An embedding. Its rows of inputs are indices, and its padding vector never moves."""

    whitening: Frequencies

    def __init__(self, call: EmbeddingCall, y: Tensor) -> None:
        super().__init__(call, y, has_bias=False, rank=0)
        self.padding = [] if call.padding is None else [call.padding]

    def sample_inputs(self, count: int, draw: Draw, ridge: float) -> Tensor:
        vectors = super().sample_inputs(count, draw, ridge)
        vectors[:, self.padding] = 0
        return vectors

    def add_credit(self, credit: Tensor, rows: Tensor, keep: float, ridge: float) -> None:
        gains = self.whitening.gains(ridge)
        gains[self.padding] = 0
        self.direction.T.mul_(keep).index_add_(0, rows, credit * gains[rows, None])

    def measure(self) -> None:
        squares = torch.linalg.vector_norm(self.direction.T, dim=1).square_()
        # A sample may miss every index that has moved, so each counts a little.
        shares = self.whitening.shares + 1 / self.inputs
        self.length = math.sqrt(float(squares @ shares) / self.outputs)

    def _new_whitening(self, rank: int) -> Frequencies:
        return Frequencies(self.inputs, self.device)

    def _smallest_unit(self, call: LinearCall) -> float:
        return 0.0


def _spread(y: Tensor) -> float:
    """Estimate the outputs' deviation in a way that a transformer's few huge ones do not sway."""
    outputs = y.detach().float()
    return math.sqrt(math.pi / 2) * float((outputs - outputs.mean()).abs().mean())


def root_mean_square(values: Tensor) -> float:
    return float(torch.linalg.vector_norm(values.float())) / math.sqrt(max(1, values.numel()))
