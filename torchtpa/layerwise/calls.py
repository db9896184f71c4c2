"""Recognise the torch calls that are layers: linear maps, convolutions and embeddings.

Each is seen as a matrix (outputs, inputs) that is applied to rows of inputs.
"""

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn import functional

# A sample of a convolution's rows comes from a few images, with about this many positions in all.
SAMPLED_POSITIONS = 4096


class Order(enum.StrEnum):
    """How a layer's rows follow the loss's examples."""

    BATCH_FIRST = "first"  # All of one example's rows come together.
    BATCH_LAST = "last"  # The examples take turns.

    def grouped(self, rows: Tensor, examples: int) -> Tensor:
        """Return a table (rows, ...) as (examples, positions, ...)."""
        if self is Order.BATCH_FIRST:
            return rows.unflatten(0, (examples, -1))
        return rows.unflatten(0, (-1, examples)).transpose(0, 1)

    def ungrouped(self, table: Tensor) -> Tensor:
        return (table if self is Order.BATCH_FIRST else table.transpose(0, 1)).flatten(0, 1)


@dataclass
class LinearCall:
    """One call of a linear layer."""

    x: Tensor
    weight: Tensor
    bias: Tensor | None
    is_transposed: ClassVar[bool] = False  # whether the weight is (inputs, outputs)

    @property
    def sides(self) -> tuple[int, int]:
        """The matrix's outputs and inputs."""
        first, second = self.weight.shape
        return (second, first) if self.is_transposed else (first, second)

    @property
    def has_rows(self) -> bool:
        """Whether each row of outputs is the whole matrix times one row of inputs."""
        return True

    def as_weight(self, matrix: Tensor) -> Tensor:
        return matrix.T if self.is_transposed else matrix

    def rows(self) -> Tensor:
        """Return the inputs as (rows, inputs)."""
        return self.x.reshape(-1, self.x.shape[-1]).float()

    def rows_by_example(self, examples: int, order: Order) -> Tensor:
        """Return the inputs as (examples, positions, inputs)."""
        return order.grouped(self.rows(), examples)

    def typical_rows(self) -> Tensor:
        """Return rows from which a sample can be taken."""
        return self.rows()

    def divides_among(self, examples: int, outputs: torch.Size) -> bool:
        """Tell whether so many examples can each have the same number of these outputs' rows."""
        return math.prod(outputs[:-1]) % examples == 0

    def output_rows(self, y: Tensor) -> Tensor:
        """Return something of the outputs' shape as (rows, outputs)."""
        return y.reshape(-1, y.shape[-1])

    def as_outputs(self, rows: Tensor, y: Tensor) -> Tensor:
        """Return a table (rows, outputs) in the shape of the outputs y."""
        return rows.reshape(y.shape)

    def times(self, matrix: Tensor, bias: Tensor | None) -> Tensor:
        """Return what the layer would give with this matrix as its weight."""
        return functional.linear(self.x.float(), matrix, bias)

    def times_outer(self, a: Tensor, b: Tensor, bias: Tensor | None, order: Order) -> Tensor:
        """Return what the layer would give if example i had the weight aᵢ bᵢᵀ and bias aᵢ biasᵢ.

        The result has the outputs' numbers in their order, but not always their shape.
        """
        felt = self._felt(self.rows_by_example(len(a), order), b)
        felt = felt if bias is None else felt + bias[:, None]
        return order.ungrouped(felt[:, :, None] * a[:, None])

    def _felt(self, rows: Tensor, b: Tensor) -> Tensor:
        return (b[:, None] @ rows.mT)[:, 0]


class AddmmCall(LinearCall):
    """A linear layer that is written with `torch.addmm`, as in GPT-2."""

    is_transposed = True


@dataclass
class EmbeddingCall(LinearCall):
    """A call of an embedding, which is a linear layer on one-hot inputs. Its rows are indices."""

    padding: int | None = None  # the index whose vector must stay as it is
    is_transposed = True

    def rows(self) -> Tensor:
        return self.x.reshape(-1).long()

    def times(self, matrix: Tensor, bias: Tensor | None) -> Tensor:
        return matrix.T[self.x.long()]

    def _felt(self, rows: Tensor, b: Tensor) -> Tensor:
        return b.gather(1, rows)


@dataclass
class ConvolutionCall(LinearCall):
    """A call of a convolution, which is a linear layer on each patch of its input.

    With groups, each part of the matrix gets the patches of its own channels.
    """

    function: Callable[..., Tensor]
    options: dict[str, Any]  # the stride, padding and so on, with one entry for each axis
    groups: int

    @property
    def sides(self) -> tuple[int, int]:
        return len(self.weight), math.prod(self.weight.shape[1:])

    @property
    def has_rows(self) -> bool:
        return self.groups == 1

    def as_weight(self, matrix: Tensor) -> Tensor:
        return matrix.unflatten(1, self.weight.shape[1:])

    def rows(self) -> Tensor:
        stride, padding, gaps = (self.options[name] for name in ("stride", "padding", "dilation"))
        sizes = zip(self.weight.shape[2:], gaps, strict=True)
        spans = [(size - 1) * gap + 1 for size, gap in sizes]
        if isinstance(padding, str):
            totals = [span - 1 if padding == "same" else 0 for span in spans]
            pads = [(total // 2, total - total // 2) for total in totals]
        else:
            pads = [(pad, pad) for pad in padding]
        x = functional.pad(self.x.float(), [end for pad in reversed(pads) for end in pad])
        for axis, (span, step, gap) in enumerate(zip(spans, stride, gaps, strict=True), 2):
            x = x.unfold(axis, span, step)[..., ::gap]
        return x.movedim(1, 1 + len(spans)).reshape(-1, self.sides[1])

    def rows_by_example(self, examples: int, order: Order) -> Tensor:
        return order.grouped(self.rows().unflatten(0, (len(self.x), -1)), examples).flatten(1, 2)

    def typical_rows(self) -> Tensor:
        positions = self.groups * math.prod(self.x.shape[2:])
        return replace(self, x=self.x[: math.ceil(SAMPLED_POSITIONS / positions)]).rows()

    def divides_among(self, examples: int, outputs: torch.Size) -> bool:
        return outputs[0] % examples == 0

    def output_rows(self, y: Tensor) -> Tensor:
        return y.movedim(1, -1).reshape(-1, y.shape[1])

    def as_outputs(self, rows: Tensor, y: Tensor) -> Tensor:
        return rows.view(len(y), *y.shape[2:], -1).movedim(-1, 1)

    def times(self, matrix: Tensor, bias: Tensor | None) -> Tensor:
        return self._convolved(self.x, self.as_weight(matrix), bias, self.groups)

    def times_outer(self, a: Tensor, b: Tensor, bias: Tensor | None, order: Order) -> Tensor:
        # Each example becomes further groups of channels, which its own filter turns into one.
        count, groups = len(a), len(a) * self.groups
        images = order.grouped(self.x, count).transpose(0, 1).flatten(1, 2)
        filters = self._single_filters(b.repeat_interleave(self.groups, 0))
        bias = None if bias is None else bias.repeat_interleave(self.groups)
        felt = self._convolved(images, filters, bias, groups).reshape(len(images), groups, 1, -1)
        changes = felt * a.view(groups, -1, 1)
        return order.ungrouped(changes.view(len(images), count, -1).transpose(0, 1))

    def _single_filters(self, rows: Tensor) -> Tensor:
        """Return the weight with which each group has one output, from a row for each group."""
        return rows.unflatten(1, self.weight.shape[1:])

    def _convolved(self, x: Tensor, weight: Tensor, bias: Tensor | None, groups: int) -> Tensor:
        bias = None if bias is None else bias.contiguous()
        return self.function(x.float(), weight.contiguous(), bias, groups=groups, **self.options)


class TransposedCall(ConvolutionCall):
    """A transposed convolution, whose weight is (inputs, outputs of a group, ...)."""

    @property
    def sides(self) -> tuple[int, int]:
        inputs, outputs, *kernel = self.weight.shape
        return outputs * self.groups, inputs // self.groups * math.prod(kernel)

    @property
    def has_rows(self) -> bool:
        return False

    def as_weight(self, matrix: Tensor) -> Tensor:
        _, outputs, *kernel = self.weight.shape
        return matrix.reshape(self.groups, outputs, -1, *kernel).transpose(1, 2).flatten(0, 1)

    def rows(self) -> Tensor:
        # A filter that holds a single 1 shows what that weight is multiplied by, for each channel.
        kernel = self.weight.shape[2:]
        ones = torch.eye(math.prod(kernel), dtype=torch.float32, device=self.x.device)
        channels = self.x.reshape(-1, 1, *self.x.shape[2:])
        seen = self._convolved(channels, ones.view(1, -1, *kernel), None, 1)
        return seen.reshape(len(self.x) * self.groups, self.sides[1], -1).mT.flatten(0, 1)

    def _single_filters(self, rows: Tensor) -> Tensor:
        return rows.reshape(-1, 1, *self.weight.shape[2:])


def _linear(input: Any, weight: Any, bias: Any = None) -> LinearCall | None:
    is_usual = weight.ndim == 2 and (bias is None or bias.shape == weight.shape[:1])
    return LinearCall(input, weight, bias) if is_usual else None


def _addmm(input: Any, mat1: Any, mat2: Any, **options: Any) -> LinearCall | None:
    return None if options or input.shape != mat2.shape[1:] else AddmmCall(mat1, mat2, input)


def _embedding(input: Any, weight: Any, padding_idx: Any = None, *_: Any, **__: Any) -> LinearCall:
    return EmbeddingCall(input, weight, None, padding_idx)


def _convolution(
    function: Callable[..., Tensor], kind: type[ConvolutionCall], defaults: dict[str, int]
) -> Callable[..., LinearCall | None]:
    def read(input: Any, weight: Any, bias: Any = None, *more: Any, **named: Any) -> Any:
        def each(value: Any) -> Any:
            values = (value,) if isinstance(value, int) else tuple(value)
            return value if isinstance(value, str) else values * ((weight.ndim - 2) // len(values))

        given = defaults | dict(zip(defaults, more, strict=False)) | named
        groups = given.pop("groups")
        options = {name: each(value) for name, value in given.items()}
        is_batch = input.ndim == weight.ndim
        return kind(input, weight, bias, function, options, groups) if is_batch else None

    return read


# These are in the order of the functions' arguments.
OPTIONS = {"stride": 1, "padding": 0, "dilation": 1, "groups": 1}
TRANSPOSED_OPTIONS = {"stride": 1, "padding": 0, "output_padding": 0, "groups": 1, "dilation": 1}
CONVOLUTIONS = functional.conv1d, functional.conv2d, functional.conv3d
TRANSPOSED = functional.conv_transpose1d, functional.conv_transpose2d, functional.conv_transpose3d
# For each torch function, a reader of its arguments. It gives None for a form that is no layer.
READERS: dict[Any, Callable[..., LinearCall | None]] = {
    functional.linear: _linear,
    functional.embedding: _embedding,
    torch.addmm: _addmm,
    **{one: _convolution(one, ConvolutionCall, OPTIONS) for one in CONVOLUTIONS},
    **{one: _convolution(one, TransposedCall, TRANSPOSED_OPTIONS) for one in TRANSPOSED},
}
