"""The blocks into which a network's parameters fall, each with the direction of its next step."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn import functional

from torchtpa.layerwise.calls import ConvolutionCall, EmbeddingCall, LinearCall
from torchtpa.layerwise.whitening import Frequencies, Whitening
from torchtpa.utils.stateful import Stateful

Draw = Callable[[Sequence[int], torch.device], Tensor]  # gives normal numbers of a shape
# The length of a step is measured on this many rows of inputs.
SAMPLE = 32
# A layer's unit is at least the first share of the size of its inputs. One that starts at zero, as
# an adapter does, gets the second, which torch's usual start would have given it.
SMALLEST_UNIT, USUAL_UNIT = 0.05, 1 / math.sqrt(3)
# Any other parameter that starts at zero has this unit.
UNIT_AT_ZERO = 0.1
# A row is wild if it is this many times as long as a typical one.
WILD = 5.0
# This much damping turns whitening off. A step through a mask would not descend with it.
UNWHITENED = 1e4
# A thin step is made in parts of about this many numbers.
PART = 1 << 18
# A thin layer's mutation shifts all rows alike by up to this many times what sets them apart.
COMMON = 2.0


class Block(Stateful):
    """A parameter that is no layer's, such as a norm's gain. Each of its numbers is mutated.

    Attributes:
        unit: the scale of its mutations and steps. It stays as it began, since steps in
            proportion to the present size would let the weights grow without bound.
        direction: the weighted sum of recent mutations, along which the mean moves.
        length: of the direction, by the measure in which `unit` is given.
        in_place: whether a mutation must be written into the parameters to take effect.
        spacing: the relative distance between neighbouring numbers, where its mutations are added.
        padding: the row that must stay as it is, if it is an embedding's weight.
    """

    saved: ClassVar[tuple[str, ...]] = ("unit", "direction", "length")
    in_place = has_momentum = True
    padding: int | None = None

    def __init__(self, parameter: Tensor) -> None:
        self.parameters, self.device = [parameter], parameter.device
        self.direction = torch.zeros(parameter.shape, dtype=torch.float32, device=self.device)
        self.unit, self.length = root_mean_square(parameter.detach()) or UNIT_AT_ZERO, 0.0
        self.spacing = torch.finfo(parameter.dtype).eps

    @property
    def size(self) -> int:
        return sum(p.numel() for p in self.parameters)

    @property
    def gain(self) -> float:
        """How many units of change one unit of deviation in each weight makes."""
        return 1.0

    def parts(self, change: Tensor) -> list[Tensor]:
        """Return a change of the whole direction's shape as one tensor for each parameter."""
        if self.padding is not None:
            change = change.clone()
            change[self.padding] = 0
        return [change]

    def whole_direction(self) -> Tensor:
        return self.direction

    def step_parts(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield views that cover the parameters, each with its part of the direction."""
        views = (parameter.detach() for parameter in self.parameters)
        yield from zip(views, self.parts(self.direction), strict=True)

    def measure(self) -> None:
        """Measure the direction anew, and keep the result as `length`."""
        self.length = root_mean_square(self.direction)

    def scales(self) -> dict[str, Any]:
        """Return the state without the direction. All processes must agree on this part."""
        names = [name for name in self.saved if name not in ("direction", "left")]
        return self.state_of(names) | {"in_place": self.in_place}

    def take_scales(self, scales: Mapping[str, Any]) -> None:
        own = {name: getattr(self, name, None) for name in ("direction", "left")}
        self.load_state_dict({**own, **scales}, lambda tensor: tensor.to(self.device))
        self.in_place = scales["in_place"]

    def fade(self, keep: float) -> None:
        """Keep this share of the direction, before a generation's credit is added to it."""
        self.direction.mul_(keep)


class Layer(Block):
    """A layer's weight and bias, as one matrix (outputs, inputs) whose last input may be a 1.

    Its unit is the deviation of its outputs, and its inputs are whitened.

    Attributes:
        left: for a thin layer, the factor that makes its direction `left.T @ direction`. Such a
            direction holds the last generation alone, and takes far less memory than the weight.
        is_computed: whether the layer gets a weight that is computed from its parameter.
        leverage: how far that weight moves when the parameter moves by 1.
    """

    saved = (*Block.saved, "left", "leverage", "whitening", "sample")
    in_place = is_computed = False
    is_called_once = has_common_shift = True
    leverage = 1.0

    def __init__(self, call: LinearCall, y: Tensor, rank: int, thin: bool) -> None:
        """Set up a layer whose whitening keeps `rank` axes. `call` holds the parameters."""
        self.parameters = [call.weight] if call.bias is None else [call.weight, call.bias]
        self.device, self.has_bias = call.weight.device, call.bias is not None
        self.form = replace(call, x=call.weight)  # the call without its inputs
        self.outputs, self.inputs = call.sides[0], call.sides[1] + self.has_bias
        self.left, self.length, self.spacing = None, 0.0, torch.finfo(y.dtype).eps
        if thin and not isinstance(call, ConvolutionCall):
            self.left, self.direction = self._zeros(0, self.outputs), self._zeros(0, self.inputs)
            self.has_momentum = False
        elif call.is_transposed:  # The weight's order in memory makes adding several times as fast.
            self.direction = self._zeros(self.inputs, self.outputs).T
        else:
            self.direction = self._zeros(self.outputs, self.inputs)
        self.whitening: Whitening | Frequencies = self._new_whitening(rank)
        self.sample = self._zeros(0, self.inputs)
        share = SMALLEST_UNIT if call.weight.any() else USUAL_UNIT
        spread = max(spread_of(call.output_rows(y)), share * self._input_size(call))
        self.unit = spread or UNIT_AT_ZERO

    @property
    def gain(self) -> float:
        return math.sqrt(self.whitening.trace)

    @property
    def most_positions(self) -> float:
        """Up to how many rows of an example it pays to `project` its mutation on them."""
        return min(64, self.inputs - 1) if self.form.has_rows else 0

    def parts(self, change: Tensor) -> list[Tensor]:
        matrix, bias = self.split(change)
        weight = self.form.as_weight(matrix / self.leverage if self.is_computed else matrix)
        return [weight] if bias is None else [weight, bias]

    def split(self, matrix: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the columns that belong to the weight, and the one of the bias, if any."""
        return (matrix[:, :-1], matrix[:, -1]) if self.has_bias else (matrix, None)

    def padded(self, rows: Tensor) -> Tensor:
        return functional.pad(rows, (0, 1), value=1.0) if self.has_bias else rows

    def whole_direction(self) -> Tensor:
        return self.direction if self.left is None else self.left.T @ self.direction

    def step_parts(self) -> Iterator[tuple[Tensor, Tensor]]:
        if self.left is None:
            yield from super().step_parts()
            return
        weight, (right, bias) = self.parameters[0].detach(), self.split(self.direction)
        rows, columns = (right, self.left) if self.form.is_transposed else (self.left, right)
        count = max(1, PART // weight.shape[1])
        for view, factor in zip(weight.split(count), rows.split(count, 1), strict=True):
            yield view, (factor.T / self.leverage) @ columns
        if bias is not None:
            yield self.parameters[1].detach(), bias @ self.left

    def along_direction(self, call: LinearCall) -> Tensor:
        """Return how the direction would change the outputs of this call."""
        change = call.times(*self.split(self.direction))
        return change if self.left is None else change @ self.left

    def observe(self, rows: Tensor, least_share: float) -> None:
        """Update the whitening from rows of inputs, which are in random order."""
        rows = self.padded(rows)
        if rows.isfinite().all():
            self.whitening.observe(rows, least_share)
            # A thin layer's common shift is fitted to them, and needs all that the whitening saw.
            self.sample = (rows[:SAMPLE] if self.left is None else rows).clone()

    def whitened(self, rows: Tensor, ridge: float, power: float = 1.0) -> Tensor:
        return self.whitening.apply(rows, UNWHITENED if self.is_computed else ridge, power)

    def sample_inputs(self, count: int, draw: Draw, ridge: float) -> Tensor:
        """Draw vectors b from N(0, K), so that x·b has a variance of 1 over the inputs x.

        A thin layer learns from one generation at a time. The more its inputs outnumber that
        generation's `count` of mutations, the more of the variance goes to a shift that all inputs
        share, which takes the least evidence to learn.
        """
        b = self.whitened(draw((count, self.inputs), self.device), ridge, power=0.5)
        if self.left is None or not self.has_common_shift:
            return b
        common = self.whitened(self.sample.mean(0, keepdim=True), ridge)
        felt = self.sample @ common.T
        common = (common * felt.mean() / felt.square().mean()).nan_to_num_(0, 0, 0)
        size = COMMON * self.inputs / (self.inputs + count)
        return (b + size * draw((count, 1), self.device) * common) / math.hypot(1, size)

    def tamed(self, rows: Tensor) -> Tensor:
        """Shorten the wild rows of inputs, in place, and empty those that hold NaN or infinity."""
        lengths = torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
        limit = WILD * self.gain
        if not float(lengths.max()) <= limit:
            rows.mul_((limit / lengths).clamp_(max=1)).nan_to_num_(0, 0, 0)
        return rows

    def project(self, b: Tensor, rows: Tensor, ridge: float) -> Tensor:
        """Return the part of each example's b that its rows (examples, positions, inputs) felt.

        The rest of b made no difference to the loss, and would only add noise to the step.
        """
        rows = self.padded(rows)
        whitened = self.whitened(rows.flatten(0, 1), ridge).view(rows.shape)
        products = rows @ whitened.mT
        products.diagonal(dim1=1, dim2=2).mul_(1.001).add_(1e-6)
        shares = torch.linalg.solve_ex(products, rows @ b[:, :, None]).result
        return (shares.mT @ whitened)[:, 0]

    def fade(self, keep: float) -> None:
        if self.left is None:
            return super().fade(keep)
        self.left, self.direction = self.left[:0], self.direction[:0]

    def add_outer(self, left: Tensor, right: Tensor) -> None:
        """Add the sum of the outer products of the rows to the direction."""
        if self.left is None:
            self.direction.addmm_(left.T, right)
            return
        used = left.any(1)  # The pairs that tied have no part in it.
        self.left = torch.cat([self.left, left[used]])
        self.direction = torch.cat([self.direction, right[used]])

    def add_credit(self, credit: Tensor, rows: Tensor, ridge: float) -> None:
        """Add to the direction what moves each row's outputs along its credit, with whitening."""
        if len(rows) < self.outputs or self.left is not None:  # Whiten the smaller table.
            return self.add_outer(credit, self.whitened(self.padded(rows), ridge))
        product = credit.T @ rows
        if self.has_bias:
            product = torch.cat([product, credit.sum(0)[:, None]], 1)
        self.direction.add_(self.whitened(product, ridge))

    def measure(self) -> None:
        changes = self.sample @ self.direction.T
        self.length = root_mean_square(changes if self.left is None else changes @ self.left)

    def _zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=torch.float32, device=self.device)

    def _new_whitening(self, rank: int) -> Whitening | Frequencies:
        return Whitening(self.inputs, rank, self.device)

    def _input_size(self, call: LinearCall) -> float:
        rows = call.x.detach().reshape(-1, call.x.shape[-1])
        return root_mean_square(tamed_rows(rows))


class Embedding(Layer):
    """An embedding. Its rows of inputs are indices, and its padding vector never moves."""

    whitening: Frequencies
    form: EmbeddingCall
    has_common_shift = False  # Indices have no mean.

    @property
    def most_positions(self) -> float:
        return math.inf

    def whitened(self, rows: Tensor, ridge: float, power: float = 1.0) -> Tensor:
        return rows * self._gains(ridge) ** power

    def tamed(self, rows: Tensor) -> Tensor:
        return rows

    def project(self, b: Tensor, rows: Tensor, ridge: float) -> Tensor:
        return torch.zeros_like(b).scatter_(1, rows, b.gather(1, rows))

    def add_credit(self, credit: Tensor, rows: Tensor, ridge: float) -> None:
        self.direction.T.index_add_(0, rows, credit * self._gains(ridge)[rows, None])

    def measure(self) -> None:
        moved = self.direction.T
        if self.left is None:
            squares = torch.linalg.vector_norm(moved, dim=1).square_()
        else:
            squares = (moved @ (self.left @ self.left.T) * moved).sum(1)
        # A sample may miss every index that has moved, so each counts a little.
        shares = self.whitening.shares + 1 / self.inputs
        self.length = math.sqrt(max(0.0, float(squares @ shares)) / self.outputs)

    def _gains(self, ridge: float) -> Tensor:
        gains = self.whitening.gains(ridge)
        if self.form.padding is not None:
            gains[self.form.padding] = 0
        return gains

    def _new_whitening(self, rank: int) -> Frequencies:
        return Frequencies(self.inputs, self.device)

    def _input_size(self, call: LinearCall) -> float:
        return 0.0


def tamed_rows(rows: Tensor) -> Tensor:
    """Return the rows with the wild ones shortened, and those with NaN or infinity emptied."""
    rows = rows.float()
    lengths = torch.linalg.vector_norm(rows, dim=1, keepdim=True)
    typical = lengths.where((lengths > 0) & lengths.isfinite(), math.nan).nanmedian()
    return (rows * (WILD * typical / lengths).clamp_(max=1)).nan_to_num_(0, 0, 0)


def spread_of(rows: Tensor) -> float:
    """Estimate the outputs' deviation in a way that a transformer's few huge ones do not sway."""
    outputs = tamed_rows(rows.detach())
    return math.sqrt(math.pi / 2) * float((outputs - outputs.mean()).abs().mean())


def root_mean_square(values: Tensor) -> float:
    return float(torch.linalg.vector_norm(values.float())) / math.sqrt(max(1, values.numel()))
