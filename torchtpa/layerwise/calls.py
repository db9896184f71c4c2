"""Recognise the torch calls that are layers: linear maps, convolutions and embeddings."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn import functional

CONVOLUTIONS = (functional.conv1d, functional.conv2d, functional.conv3d)


@dataclass
class LinearCall:
    """One call of a linear layer, seen as a table with a row of inputs for each row of outputs."""

    x: Tensor
    weight: Tensor
    bias: Tensor | None
    is_transposed: ClassVar[bool] = False  # whether the weight is (inputs, outputs)

    def rows(self) -> Tensor:
        """Return the inputs as (rows, inputs)."""
        return self.x.reshape(-1, self.x.shape[-1]).float()

    def output_rows(self, y: Tensor) -> Tensor:
        """Return something of the outputs' shape as (rows, outputs)."""
        return y.reshape(-1, y.shape[-1])

    def as_outputs(self, rows: Tensor, y: Tensor) -> Tensor:
        """Undo `output_rows`. The table may have another number of columns than `y`."""
        return rows.view(*y.shape[:-1], -1)

    def times(self, matrix: Tensor, bias: Tensor | None) -> Tensor:
        """Return what the layer would give with this (outputs, inputs) matrix as its weight."""
        return functional.linear(self.x.float(), matrix, bias)


class AddmmCall(LinearCall):
    """A linear layer that is written with `torch.addmm`, as in GPT-2."""

    is_transposed = True


@dataclass
class EmbeddingCall(LinearCall):
    """A call of an embedding, which is a linear layer on one-hot inputs."""

    padding: int | None = None  # the index whose vector must stay as it is
    is_transposed = True

    def rows(self) -> Tensor:
        return self.x.reshape(-1).long()

    def times(self, matrix: Tensor, bias: Tensor | None) -> Tensor:
        return matrix.T[self.x.long()]


@dataclass
class ConvolutionCall(LinearCall):
    """A call of a convolution, which is a linear layer on each patch of its input."""

    function: Callable[..., Tensor]
    stride: tuple[int, ...]
    padding: Any
    dilation: tuple[int, ...]

    def rows(self) -> Tensor:
        sizes = zip(self.weight.shape[2:], self.dilation, strict=True)
        spans = [(size - 1) * gap + 1 for size, gap in sizes]
        if isinstance(self.padding, str):
            totals = [span - 1 if self.padding == "same" else 0 for span in spans]
            pads = [(total // 2, total - total // 2) for total in totals]
        else:
            pads = [(pad, pad) for pad in self.padding]
        x = functional.pad(self.x.float(), [end for pad in reversed(pads) for end in pad])
        for axis, (span, step, gap) in enumerate(zip(spans, self.stride, self.dilation), 2):  # noqa: B905
            x = x.unfold(axis, span, step)[..., ::gap]
        return x.movedim(1, 1 + len(spans)).reshape(-1, self.weight[0].numel())

    def output_rows(self, y: Tensor) -> Tensor:
        return y.movedim(1, -1).reshape(-1, y.shape[1])

    def as_outputs(self, rows: Tensor, y: Tensor) -> Tensor:
        return rows.view(len(y), *y.shape[2:], -1).movedim(-1, 1)

    def times(self, matrix: Tensor, bias: Tensor | None) -> Tensor:
        return self._convolved(self.x, matrix, bias, groups=1)

    def times_own_filter(self, filters: Tensor, bias: Tensor | None) -> Tensor:
        """Convolve each image with its own one of these filters, giving one channel."""
        images = self.x.reshape(1, -1, *self.x.shape[2:])
        return self._convolved(images, filters, bias, groups=len(filters)).transpose(0, 1)

    def has_many_positions(self, y: Tensor) -> bool:
        return math.prod(y.shape[2:]) > self.weight[0].numel()

    def _convolved(self, x: Tensor, matrix: Tensor, bias: Tensor | None, groups: int) -> Tensor:
        filters = matrix.reshape(len(matrix), *self.weight.shape[1:])
        bias = None if bias is None else bias.contiguous()
        return self.function(
            x.float(), filters, bias, self.stride, self.padding, self.dilation, groups
        )


def _linear(input: Any, weight: Any, bias: Any = None) -> LinearCall | None:
    is_usual = weight.ndim == 2 and (bias is None or bias.shape == weight.shape[:1])
    return LinearCall(input, weight, bias) if is_usual else None


def _addmm(input: Any, mat1: Any, mat2: Any, **options: Any) -> LinearCall | None:
    return None if options or input.shape != mat2.shape[1:] else AddmmCall(mat1, mat2, input)


def _embedding(
    input: Any, weight: Any, padding_idx: Any = None, max_norm: Any = None, *_: Any, **more: Any
) -> LinearCall | None:
    return None if max_norm is not None else EmbeddingCall(input, weight, None, padding_idx)


def _convolution(function: Callable[..., Tensor]) -> Callable[..., LinearCall | None]:
    def read(
        input: Any,
        weight: Any,
        bias: Any = None,
        stride: Any = 1,
        padding: Any = 0,
        dilation: Any = 1,
        groups: int = 1,
    ) -> LinearCall | None:
        def each(value: Any) -> tuple[int, ...]:
            values = (value,) if isinstance(value, int) else tuple(value)
            return values * ((weight.ndim - 2) // len(values))

        if groups != 1 or input.ndim != weight.ndim:
            return None
        padding = padding if isinstance(padding, str) else each(padding)
        return ConvolutionCall(input, weight, bias, function, each(stride), padding, each(dilation))

    return read


# For each torch function, a reader of its arguments. It gives None for a form that is no layer.
READERS: dict[Any, Callable[..., LinearCall | None]] = {
    functional.linear: _linear,
    functional.embedding: _embedding,
    torch.addmm: _addmm,
    **{function: _convolution(function) for function in CONVOLUTIONS},
}
