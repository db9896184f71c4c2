"""The kinds of mutation. Each is played in opposite directions, and then given its credit."""

import random
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchtpa.layerwise.blocks import Block, Draw, Embedding, Layer
from torchtpa.layerwise.calls import ConvolutionCall, LinearCall, Order
from torchtpa.layerwise.noise import NoiseTable

# A pass scales a change by a number, or under vmap by a tensor.
Factor = Any


class Mutation:
    """A change of some blocks, in units of each block's `unit`. This base class changes nothing."""

    def __init__(self, sizes: Mapping[Block, float]) -> None:
        """Keep `sizes`, which has the factor for the change of each block that takes part."""
        self.sizes = sizes

    def applied(
        self, layer: Layer, call: LinearCall, y: Tensor, factor: Factor, examples: int
    ) -> Tensor:
        """Return a layer's outputs under this mutation, in a pass over so many examples."""
        raise NotImplementedError

    def of_weights(self, block: Block) -> Tensor:
        """Return the change of a block that is mutated in place."""
        raise NotImplementedError

    def changes_in_place(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield each parameter that is mutated in place, with its change."""
        for block, size in self.sizes.items():
            if block.in_place:
                parts = block.parts(self.of_weights(block) * size)
                yield from zip(block.parameters, parts, strict=True)

    def end_pass(self) -> dict[Any, Tensor]:
        """Return the tensors of this pass that the credit will need."""
        return {}

    def keep(self, plus: Mapping[Any, Tensor], minus: Mapping[Any, Tensor]) -> None:
        """Keep what `end_pass` returned for the two opposite passes."""


class Probe(Mutation):
    """The last step once more: TPA plays it forwards and backwards."""

    def applied(
        self, layer: Layer, call: LinearCall, y: Tensor, factor: Factor, examples: int
    ) -> Tensor:
        return _added(y, layer.along_direction(call), factor)

    def of_weights(self, block: Block) -> Tensor:
        return block.whole_direction()


class RandomMutations(Mutation):
    """Many mutations, which follow from a key. A layer's are W + σ a bᵀ, of rank one."""

    def __init__(
        self, sizes: Mapping[Block, float], table: NoiseTable, key: str, ridge: float
    ) -> None:
        super().__init__(sizes)
        self.table, self.key, self.ridge = table, key, ridge
        self.numbers = {block: number for number, block in enumerate(sizes)}
        self.factors: dict[Layer, tuple[Tensor, Tensor]] = {}
        self.used: set[Block] = set()  # the blocks on which the loss has called

    def give_credit(self, weights: Tensor) -> None:
        """Add each mutation, times its weight, to the direction of each block that was used."""
        raise NotImplementedError

    def _draw(self, block: Block, pair: int = 0) -> Draw:
        places = random.Random(f"{self.key} {self.numbers[block]} {pair}")
        return partial(self.table.draw, places=places)

    def _factors_of(self, layer: Layer, count: int) -> tuple[Tensor, Tensor]:
        """Return the tables of a and b, which are the same in all passes and calls."""
        if layer not in self.factors:
            draw = self._draw(layer)
            a = draw((count, layer.outputs), layer.device)
            self.factors[layer] = a, layer.sample_inputs(count, draw, self.ridge)
        return self.factors[layer]


class SharedMutations(RandomMutations):
    """A generation's mutations that all the examples of a call share. `pair` is played."""

    pair, pairs = 0, 1

    def applied(
        self, layer: Layer, call: LinearCall, y: Tensor, factor: Factor, examples: int
    ) -> Tensor:
        self.used.add(layer)
        a, b = (table[self.pair, None] for table in self._factors_of(layer, self.pairs))
        return _added(y, call.times_outer(a, *layer.split(b), Order.BATCH_FIRST), factor)

    def of_weights(self, block: Block) -> Tensor:
        if isinstance(block, Layer):
            return torch.outer(*(table[self.pair] for table in self._factors_of(block, self.pairs)))
        return self._draw(block, self.pair)(block.direction.shape, block.device)

    def give_credit(self, weights: Tensor) -> None:
        for block in self.used:
            if isinstance(block, Layer):
                a, b = self._factors_of(block, len(weights))
                block.add_outer(a * weights.to(a)[:, None], b)
                continue
            for pair, weight in enumerate(weights.tolist()):
                noise = self._draw(block, pair)(block.direction.shape, block.device)
                block.direction.add_(noise, alpha=weight)


class ExampleMutations(RandomMutations):
    """A mutation of its own for each example, which holds at all its positions and in all calls.

    An example with a single row x feels only the change of the outputs. So that is drawn directly,
    and its credit goes to x, which is known as node perturbation. The same holds for a small image,
    which has fewer patches than a filter has weights. With a few rows of any other kind, the credit
    goes to the part of b that they felt.

    Attributes:
        uses_inputs: whether to do either. Without, a step follows from the key and the costs.
    """

    uses_inputs = True

    def __init__(
        self,
        sizes: Mapping[Block, float],
        orders: Mapping[Block, Order],
        table: NoiseTable,
        key: str,
        ridge: float,
    ) -> None:
        super().__init__(sizes, table, key, ridge)
        self.orders, self.examples = orders, 0
        self.nodes: dict[Layer, Tensor] = {}  # the changes of outputs that were drawn directly
        self.positions: dict[Layer, int] = defaultdict(int)  # an example's rows in this pass
        self.seen: dict[Layer, list[Tensor]] = defaultdict(list)
        self.inputs: dict[Layer, Tensor] = {}  # (examples, positions, inputs), for the credit

    def applied(
        self, layer: Layer, call: LinearCall, y: Tensor, factor: Factor, examples: int
    ) -> Tensor:
        self.examples = self.examples or examples
        if examples != self.examples or not call.divides_among(examples, y.shape):
            return y
        self.positions[layer] += y.numel() // (examples * layer.outputs)
        if layer not in self.used and self._suits_nodes(layer, y):
            shape = examples, self.positions[layer], layer.outputs
            self.nodes[layer] = self._draw(layer)(shape, layer.device)
        self.used.add(layer)
        if layer in self.nodes:
            if self.positions[layer] != self.nodes[layer].shape[1]:
                return y
            self._remember(layer, call)
            return _added(y, call.as_outputs(self.nodes[layer].flatten(0, 1), y), factor)
        if self.uses_inputs and layer.left is None:
            if self.positions[layer] <= layer.most_positions:
                self._remember(layer, call)
            else:
                self.seen.pop(layer, None)
        a, b = self._factors_of(layer, examples)
        change = call.times_outer(self._masked(a), *layer.split(b), self.orders[layer])
        return _added(y, change, factor)

    def end_pass(self) -> dict[Any, Tensor]:
        seen, self.seen, self.positions = self.seen, defaultdict(list), defaultdict(int)
        return {layer: torch.cat(rows, 1) if rows[1:] else rows[0] for layer, rows in seen.items()}

    def keep(self, plus: Mapping[Any, Tensor], minus: Mapping[Any, Tensor]) -> None:
        """Keep the inputs halfway between those of the two passes."""
        self.inputs = {}
        for layer, rows in plus.items():
            other = minus.get(layer, rows)
            can_mix = rows.is_floating_point() and other.shape == rows.shape
            self.inputs[layer] = layer.tamed(rows.lerp(other, 0.5) if can_mix else rows.clone())

    def give_credit(self, weights: Tensor) -> None:
        for layer in (block for block in self.used if isinstance(block, Layer)):
            column, rows = weights.to(layer.device)[:, None], self.inputs.get(layer)
            if layer in self.nodes:
                if rows is not None:
                    credit = self.nodes[layer] * column[..., None]
                    layer.add_credit(credit.flatten(0, 1), rows.flatten(0, 1), self.ridge)
                continue
            a, b = self._factors_of(layer, len(weights))
            layer.add_outer(a * column, b if rows is None else layer.project(b, rows, self.ridge))

    def _suits_nodes(self, layer: Layer, y: Tensor) -> bool:
        is_image = isinstance(layer.form, ConvolutionCall) and len(y) == self.examples
        has_few_rows = self.positions[layer] <= (layer.most_positions if is_image else 1)
        is_thin_table = isinstance(layer, Embedding) and layer.left is not None
        is_plain = layer.is_called_once and layer.form.has_rows and not is_thin_table
        return self.uses_inputs and is_plain and has_few_rows

    def _remember(self, layer: Layer, call: LinearCall) -> None:
        rows = call.rows_by_example(self.examples, self.orders[layer])
        self.seen[layer].append(rows.detach().clone())  # The network may write over them.

    def _masked(self, a: Tensor) -> Tensor:
        """Return the examples' changes. An experiment leaves some of them out."""
        return a


def _added(y: Tensor, change: Tensor, factor: Factor) -> Tensor:
    change = change.reshape(y.shape)
    if isinstance(factor, Tensor):
        return y + (change * factor).to(y.dtype)
    return torch.add(y, change.to(y.dtype), alpha=factor)
