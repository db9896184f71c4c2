"""The kinds of mutation. Each is played in opposite directions, and then given its credit."""

import random
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import partial

import torch
from torch import Tensor

from torchtpa.layerwise.blocks import Block, Layer
from torchtpa.layerwise.calls import ConvolutionCall, LinearCall
from torchtpa.layerwise.noise import NoiseTable

# How a layer's rows follow the loss's examples: all of one example's together, or taking turns.
BATCH_FIRST, BATCH_LAST = "first", "last"


class Mutation:
    """A change of some blocks, in units of each block's `unit`. This base class changes nothing."""

    def __init__(self, sizes: Mapping[Block, float]) -> None:
        """Keep `sizes`, which has the factor for the change of each block that takes part."""
        self.sizes = sizes

    def begin_pass(self) -> None:
        """Prepare for one call of the loss."""

    def of_outputs(self, layer: Layer, call: LinearCall, y: Tensor) -> Tensor:
        """Return the change of a layer's outputs."""
        raise NotImplementedError

    def of_weights(self, block: Block) -> Tensor:
        """Return the change of a block that is mutated in place, in the shape of its direction."""
        raise NotImplementedError

    def kept(self) -> list[Tensor]:
        """Return the tensors of the last pass that the credit will need, so that vmap can too."""
        return []

    def replace_kept(self, tensors: list[Tensor]) -> None:
        pass


class Probe(Mutation):
    """The last step once more: TPA plays it forwards and backwards."""

    def of_outputs(self, layer: Layer, call: LinearCall, y: Tensor) -> Tensor:
        return call.times(*layer.split(layer.direction))

    def of_weights(self, block: Block) -> Tensor:
        return block.direction


class SharedMutations(Mutation):
    """Mutations that all the examples of a call share: W + σ a bᵀ for a layer, of rank one.

    It holds those of a whole generation, and `pair` says which of them is played.
    """

    def __init__(
        self, sizes: Mapping[Block, float], pairs: int, table: NoiseTable, key: str, ridge: float
    ) -> None:
        super().__init__(sizes)
        self.table, self.key, self.pair = table, key, 0
        draw = partial(table.draw, places=random.Random(key))
        self.numbers = {block: number for number, block in enumerate(sizes)}
        self.factors = {
            layer: (
                draw((pairs, layer.outputs), layer.device),
                layer.sample_inputs(pairs, draw, ridge),
            )
            for layer in sizes
            if isinstance(layer, Layer)
        }

    def of_outputs(self, layer: Layer, call: LinearCall, y: Tensor) -> Tensor:
        a, b = self.factors[layer]
        felt = call.times(*layer.split(b[self.pair : self.pair + 1]))
        spread = (
            a[self.pair].view(-1, *[1] * (y.ndim - 2))
            if isinstance(call, ConvolutionCall)
            else a[self.pair]
        )
        return felt * spread

    def of_weights(self, block: Block) -> Tensor:
        if isinstance(block, Layer):
            return torch.outer(*(factor[self.pair] for factor in self.factors[block]))
        places = random.Random(f"{self.key} {self.pair} {self.numbers[block]}")
        return self.table.draw(block.direction.shape, block.device, places)

    def give_credit(self, weights: Tensor, keep: float) -> None:
        """Add each pair's mutation, times its weight, to `keep` times each block's direction."""
        for block in self.sizes:
            if isinstance(block, Layer):
                a, b = self.factors[block]
                block.add_outer(a * weights.to(a)[:, None], b, keep)
                continue
            block.direction.mul_(keep)
            for self.pair, weight in enumerate(weights.tolist()):
                block.direction.add_(self.of_weights(block), alpha=weight)


class ExampleMutations(Mutation):
    """A mutation of its own for each example, which is known as node perturbation.

    An example feels only the change of a layer's outputs, so that is what is drawn, and its
    credit goes to the example's inputs. Where a convolution has more positions than inputs, a
    mutation of rank one has fewer numbers to draw and less noise, and is used instead.
    """

    def __init__(
        self,
        sizes: Mapping[Block, float],
        layouts: Mapping[Block, str],
        table: NoiseTable,
        key: str,
        ridge: float,
    ) -> None:
        super().__init__(sizes)
        self.layouts, self.ridge = layouts, ridge
        self.draw = partial(table.draw, places=random.Random(key))
        # By layer, number of the call and shape, so that both passes find the same numbers.
        self.drawn: dict[tuple[Layer, int, torch.Size], tuple[Tensor, Tensor | None]] = {}
        self.inputs: dict[tuple[Layer, int, torch.Size], list[LinearCall]] = defaultdict(list)
        self.only: Tensor | None = None  # a flag for each example that is to be mutated

    def begin_pass(self) -> None:
        self.calls: Counter[Layer] = Counter()

    def of_outputs(self, layer: Layer, call: LinearCall, y: Tensor) -> Tensor:
        self.calls[layer] += 1
        key = layer, self.calls[layer], y.shape
        if key not in self.drawn:
            self.drawn[key] = self._sample(layer, call, y)
        a, b = self.drawn[key]
        if self.only is not None:
            a = _weighted(a, self.only, self.layouts[layer])
        if b is not None:
            assert isinstance(call, ConvolutionCall)
            return call.times_own_filter(*layer.split(b)) * a.view(*a.shape, *[1] * (y.ndim - 2))
        if layer.copies_inputs:
            call.x = call.x.clone()
        self.inputs[key].append(call)
        return call.as_outputs(a, y)

    def kept(self) -> list[Tensor]:
        return [calls[0].x for calls in self.inputs.values()]

    def replace_kept(self, tensors: list[Tensor]) -> None:
        for calls, both in zip(self.inputs.values(), tensors, strict=True):
            calls[0].x = both[:2].mean(0) if both.is_floating_point() else both[0]

    def give_credit(self, weights: Tensor, keep: float, all_finite: bool) -> None:
        """Add each example's mutation, times its weight, to `keep` times each direction."""
        kept = dict.fromkeys(self.sizes, keep)
        for key, (a, b) in self.drawn.items():
            layer = key[0]
            if len(a) % len(weights):  # This call was not on the loss's examples after all.
                continue
            credit = _weighted(a, weights, self.layouts[layer])
            if b is not None:
                layer.add_outer(credit, b, kept[layer])
            else:
                rows = _mean_inputs(self.inputs[key])
                rows = rows if all_finite else rows.nan_to_num(0, 0, 0)
                layer.add_credit(credit, rows, kept[layer], self.ridge)
            kept[layer] = 1.0

    def _sample(self, layer: Layer, call: LinearCall, y: Tensor) -> tuple[Tensor, Tensor | None]:
        if isinstance(call, ConvolutionCall) and call.has_many_positions(y):
            a = self.draw((len(y), layer.outputs), layer.device)
            return a, layer.sample_inputs(len(y), self.draw, self.ridge)
        return self.draw((y.numel() // layer.outputs, layer.outputs), layer.device), None


def _weighted(rows: Tensor, weights: Tensor, layout: str) -> Tensor:
    """Multiply each row by the weight of the example that it belongs to."""
    count, weights = len(weights), weights.to(rows)
    if len(rows) % count:
        return rows
    if layout == BATCH_FIRST:
        return (rows.view(count, -1) * weights[:, None]).view_as(rows)
    return (rows.view(-1, count, rows.shape[1]) * weights[:, None]).view_as(rows)


def _mean_inputs(calls: Sequence[LinearCall]) -> Tensor:
    """Return the rows of inputs halfway between those of the two passes."""
    first, last = calls[0], calls[-1]
    if first.x is not last.x and first.x.is_floating_point():
        first.x = first.x.float().lerp(last.x.float(), 0.5)
    return first.rows()
