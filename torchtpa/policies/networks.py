"""The preset networks, from flat normalised observations to raw outputs."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from torchtpa.utils.errors import InputError

ACTIVATIONS: dict[str, Callable[..., Tensor]] = {
    "tanh": torch.tanh,
    "relu": torch.relu,
    "leaky_relu": nn.functional.leaky_relu,
    "elu": nn.functional.elu,
    "silu": nn.functional.silu,
}


class DenseNetwork(nn.Module):
    """A network of `Linear` layers alone, whose flat weights begin with the first layer's."""

    def __init__(self, shapes: Sequence[tuple[int, int]], activation: str, bias: bool) -> None:
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(*shape, bias=bias) for shape in shapes)
        self.shapes = [(inputs, outputs, bias) for inputs, outputs in shapes]
        self.activation = ACTIVATIONS[activation]


class MLP(DenseNetwork):
    """A multilayer perceptron, which with no hidden sizes is a linear policy."""

    squash: float | None = None  # if given, the outputs are clipped at this and go through tanh

    def __init__(self, sizes: Sequence[int], activation: str, bias: bool) -> None:
        super().__init__(list(pairwise(sizes)), activation, bias)

    def forward(self, x: Tensor) -> Tensor:
        *hidden, last = self.layers
        for layer in hidden:
            x = self.activation(layer(x))
        y = last(x)
        if self.squash is None:
            return y
        return (y if self.squash == math.inf else y.clamp(-self.squash, self.squash)).tanh()


class Recurrent(DenseNetwork):
    """One gated layer: each unit chooses how much of its state to keep."""

    def __init__(self, sizes: Sequence[int], activation: str, bias: bool) -> None:
        inputs, hidden, outputs = sizes
        super().__init__([(inputs + hidden, 2 * hidden), (hidden, outputs)], activation, bias)
        self.hidden = hidden

    def initial_state(self) -> Tensor:
        return next(self.parameters()).new_zeros(self.hidden)

    def forward(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        gate, proposal = self.layers[0](torch.cat([x, state], dim=-1)).chunk(2, dim=-1)
        state = state + gate.sigmoid() * (self.activation(proposal) - state)
        return self.layers[1](state), state


class Convolutional(nn.Module):
    """3 × 3 convolutions that halve the image until it is 6 × 6 at most, then a linear layer."""

    def __init__(
        self,
        image: Sequence[int],
        channels: Sequence[int],
        outputs: int,
        activation: str,
        bias: bool,
    ) -> None:
        super().__init__()
        if len(image) not in (2, 3, 4):
            raise InputError(
                "The conv agent needs images: a Box of shape (height, width), with channels first "
                "or last if it has any, or a stack of those. Choose another agent."
            )
        self.frames = (1, 1, *image)[-4:]  # the shape of a stack of images with channels
        count, depth, height, width = self.frames
        self.channels_last = width < depth
        if self.channels_last:
            count, height, width, depth = self.frames
        depth *= count
        self.activation = ACTIVATIONS[activation]
        self.convolutions = nn.ModuleList()
        while len(self.convolutions) < len(channels) or max(height, width) > 6:
            filters = channels[min(len(self.convolutions), len(channels) - 1)]
            self.convolutions.append(nn.Conv2d(depth, filters, 3, stride=2, padding=1, bias=bias))
            depth, height, width = filters, (height + 1) // 2, (width + 1) // 2
        self.head = nn.Linear(depth * height * width, outputs, bias=bias)

    def forward(self, x: Tensor) -> Tensor:
        x = x.reshape(-1, *self.frames)
        x = (x.movedim(4, 2) if self.channels_last else x).flatten(1, 2)
        for convolution in self.convolutions:
            x = self.activation(convolution(x))
        return self.head(x.flatten(1))
