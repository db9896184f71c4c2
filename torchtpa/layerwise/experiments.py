"""Find out, by playing real mutations, how a loss can be searched."""

import math
import random
import warnings
from collections import deque
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchtpa.layerwise.blocks import Block, Layer
from torchtpa.layerwise.calls import ConvolutionCall, LinearCall, Order
from torchtpa.layerwise.mutations import ExampleMutations, SharedMutations
from torchtpa.layerwise.noise import NoiseTable
from torchtpa.layerwise.passes import Passes, written
from torchtpa.utils.comparing import difference, gains_over

# An experiment's mutations have the first size, and the second if the loss ignores those.
SIZES = (0.1, 2.0)
# When half of the examples are mutated, the others' losses change by this share as much: if they
# are independent, and at most if they are mixed only weakly, as by batch norm.
NO_LEAK, WEAK_LEAK = 1e-3, 0.7
# A computed weight follows its parameter if, where it changes, they have this correlation.
FOLLOWS = 0.7
COMPARED_ENTRIES = 1 << 14
# Mutations stand out from a loss's own noise if they change it this many times as much.
CLEARLY = 5.0


def settle_computed_weights(passes: Passes, layers: Sequence[Layer], table: NoiseTable) -> None:
    """Mutate in place those of these layers whose weight does not move along with its parameter."""
    plain = {layer: Block(layer.parameters[0]) for layer in layers}
    noise = SharedMutations({b: SIZES[0] * b.unit for b in plain.values()}, table, "weights", 0)
    seen: list[dict[Layer, Tensor]] = []

    def note(layer: Layer, call: LinearCall, y: Tensor) -> Tensor:
        if layer in plain:
            seen[-1][layer] = torch.stack([_head(call.weight), _head(layer.parameters[0])])
        return y

    for side in (1, -1):
        seen.append({})
        with written(noise, side):
            passes.watch(note)
    for layer in layers:
        layer.in_place = not all(layer in side for side in seen)
        if not layer.in_place:
            weight, parameter = (seen[0][layer] - seen[1][layer]).cpu()
            likeness = torch.cosine_similarity(weight, parameter * (weight != 0), 0, 1e-30)
            layer.in_place = bool(likeness < FOLLOWS)
        if not layer.in_place:
            layer.leverage = float(weight.norm() / parameter.norm())


def _head(tensor: Tensor) -> Tensor:
    return tensor.detach().flatten()[:COMPARED_ENTRIES].float()


def works_under_vmap(passes: Passes, blocks: Sequence[Block], table: NoiseTable) -> bool:
    """Tell whether opposite passes can be one call, in which the loss feels the mutation."""
    passes.loss.at_once = True
    try:
        with warnings.catch_warnings(action="error"):  # vmap warns where it would only loop.
            return any(_effect(passes, blocks, table, size) for size in SIZES)
    except Exception:  # An error of the loss's own would have come in the first calls.
        return False
    finally:
        passes.loss.at_once = False


def stands_out(passes: Passes, blocks: Sequence[Block], table: NoiseTable, jitter: float) -> bool:
    """Tell whether mutations change the loss far more than its own noise does."""
    return all(_effect(passes, blocks, table, SIZES[0]) > CLEARLY * jitter for _ in range(2))


def _effect(passes: Passes, blocks: Sequence[Block], table: NoiseTable, size: float) -> float:
    mutation = SharedMutations({block: size * block.unit for block in blocks}, table, "effect", 1.0)
    return difference(*passes.play(mutation, (1, -1)))


def likely_orders(shapes: Mapping[Layer, torch.Size], examples: int) -> dict[Block, Order]:
    """Guess how each layer's rows follow the examples, from the shape of its outputs."""
    orders: dict[Block, Order] = {}
    order = Order.BATCH_FIRST  # Flattened rows are most likely in the order of the layer before.
    for layer, shape in shapes.items():
        if shape[0] == examples or isinstance(layer.form, ConvolutionCall):
            order = Order.BATCH_FIRST
        elif shape[1:-1] == (examples,):
            order = Order.BATCH_LAST
        if layer.form.divides_among(examples, shape) and not layer.in_place:
            orders[layer] = order
    return orders


def confirmed_orders(
    passes: Passes, guesses: Mapping[Block, Order], table: NoiseTable, most_calls: float
) -> dict[Block, Order]:
    """Return the layers in which each example can have its own mutation, with their orders.

    Layers are tested together, and then in halves for as long as there is a doubt. Those that
    cannot be told apart within `most_calls` share their verdict.
    """
    end, found = passes.loss.count + most_calls, dict[Block, Order]()
    waiting = deque([(dict(guesses), math.inf)] if guesses else [])
    while waiting:
        orders, leak = waiting.popleft()
        is_tested = leak == math.inf or passes.loss.count < end
        if is_tested:
            leak = _leak(passes, orders, table)
        if is_tested and leak > NO_LEAK and len(orders) > 1:
            items, half = list(orders.items()), len(orders) // 2
            waiting += [(dict(items[half:]), leak), (dict(items[:half]), leak)]
            continue
        if is_tested and leak > WEAK_LEAK:
            ((layer, order),) = orders.items()
            orders = {layer: next(other for other in Order if other is not order)}
            leak = _leak(passes, orders, table)
        if leak <= WEAK_LEAK:
            found |= orders
    return {layer: found[layer] for layer in guesses if layer in found}


def _leak(passes: Passes, orders: Mapping[Block, Order], table: NoiseTable) -> float:
    """Mutate half of the examples. Return how much the others changed, as a share of that."""
    for size in SIZES:
        sizes = {layer: size * layer.unit for layer in orders}
        mutation = _HalfMutations(sizes, orders, table, "orders", ridge=1.0)
        changes = gains_over(*passes.play(mutation, (1, -1))).abs()
        if len(changes) != mutation.examples:
            return 1.0
        if changes.any():
            chosen = _half_of(len(changes))
            return min(1.0, float(changes[~chosen].mean() / changes[chosen].mean()))
    return 0.0  # Nothing speaks against the guess.


class _HalfMutations(ExampleMutations):
    uses_inputs = False

    def _masked(self, a: Tensor) -> Tensor:
        return a * _half_of(len(a)).to(a)[:, None]


def _half_of(examples: int) -> Tensor:
    chosen = torch.zeros(examples, dtype=torch.bool, device="cpu")
    chosen[random.Random(0).sample(range(examples), examples // 2)] = True
    return chosen
