"""Call the loss under a mutation, so that its opposite passes meet the same minibatch."""

import contextlib
import random
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.func import vmap

from torchtpa.layerwise.blocks import Layer
from torchtpa.layerwise.calls import LinearCall
from torchtpa.layerwise.interception import Interception, Key, Visitor
from torchtpa.layerwise.losses import as_losses
from torchtpa.layerwise.mutations import Mutation
from torchtpa.utils.errors import InputError
from torchtpa.utils.generators import generator_states, set_generator_states
from torchtpa.utils.modules import Substitution
from torchtpa.utils.parameters import forget_derived_weights


class Passes:
    """The calls of a loss. A *side* is the factor with which one pass plays a mutation.

    Attributes:
        count: the evaluations so far, one for each pass.
        rewinds_others: whether the loss draws from NumPy's or Python's global generator, which
            are then put back between passes as torch's always is.
        at_once: whether the passes share one call under vmap, as they must if the loss takes its
            batches from something that cannot be put back, such as an iterator.
    """

    loss: Callable[[], Any]

    def __init__(self, sign: float, device: torch.device) -> None:
        self.sign, self.device, self.count = sign, device, 0
        self.layers: Mapping[Key, Layer] = {}
        self.rewinds_others = self.at_once = False

    def plain(self, visit: Visitor | None = None) -> Tensor:
        """Return the costs of one call: one, or one for each example."""
        with Interception(self.layers, visit) if visit else contextlib.nullcontext():
            value = self.loss()
        self.count += 1
        losses = as_losses(value)
        return losses.clone() if self.sign > 0 else -losses

    def rewinder(self) -> Callable[[], None]:
        """Return a function that puts the random generators back to where they are now."""
        states = generator_states(self.device)
        others = (np.random.get_state(), random.getstate()) if self.rewinds_others else None

        def rewind() -> None:
            set_generator_states(states, self.device)
            if others is not None:
                np.random.set_state(others[0])
                random.setstate(others[1])

        return rewind

    def play(self, mutation: Mutation, sides: Sequence[float]) -> Tensor:
        """Return the costs (sides, examples), all on the same random numbers."""
        if self.at_once:
            return self._under_vmap(mutation, sides)
        rewind, costs = self.rewinder(), list[Tensor]()
        first: list[Any] = []
        for side in sides:
            if costs:
                rewind()
            with _written(mutation, side):
                costs.append(self.plain(_visitor(mutation, side, first) if side else None))
        if len({len(row) for row in costs}) > 1:
            raise InputError(
                f"The loss gave {len(costs[0])} values and then {len(costs[-1])} on the same "
                "random numbers. Return one for each example of the minibatch, or their mean."
            )
        return torch.stack(costs)

    def _under_vmap(self, mutation: Mutation, sides: Sequence[float]) -> Tensor:
        def one(side: Tensor) -> tuple[Tensor, list[Tensor]]:
            changed = {id(p): p + (side * change).to(p) for p, change in _changes(mutation)}
            with Substitution(changed), Interception(self.layers, _visitor(mutation, side, [])):
                return self.loss().flatten(), mutation.kept()

        factors = torch.tensor(sides, dtype=torch.float32, device=self.device)
        losses, kept = vmap(one, randomness="same")(factors)
        mutation.replace_kept(kept)
        self.count += len(sides)
        return self.sign * losses.to(torch.promote_types(losses.dtype, torch.float32))


def _visitor(mutation: Mutation, side: Any, first: list[Any]) -> Visitor:
    """Return the visitor of one pass. `first` carries the first layer's result to the next."""
    mutation.begin_pass()
    is_first = True

    def visit(layer: Layer, call: LinearCall, compute: Callable[[], Tensor]) -> Tensor:
        nonlocal is_first
        if layer.in_place or layer not in mutation.sizes:
            return compute()
        # No mutation comes before the first layer, so its product is the same in both passes.
        if is_first and first and first[0] is layer and _is_same(first[1], call.x):
            call.x, y = first[1:]
        else:
            y = compute()
            if is_first and not layer.copies_inputs:
                first[:] = layer, call.x, y
        is_first = False
        change, factor = mutation.of_outputs(layer, call, y), side * mutation.sizes[layer]
        if isinstance(factor, Tensor):
            return y + (change * factor).to(y.dtype)
        return torch.add(y, change.to(y.dtype), alpha=factor)

    return visit


def _is_same(first: Tensor, second: Tensor) -> bool:
    return first.shape == second.shape and torch.equal(first, second)


def _changes(mutation: Mutation) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield each parameter that is mutated in place, with its change."""
    for block, size in mutation.sizes.items():
        if block.in_place:
            parts = block.parts(mutation.of_weights(block) * size)
            yield from zip(block.parameters, parts, strict=True)


@contextlib.contextmanager
def _written(mutation: Mutation, side: float) -> Iterator[None]:
    """Hold the mutation in the parameters that need it there, and restore them exactly."""
    saved: list[tuple[Tensor, Tensor]] = []
    try:
        for parameter, change in _changes(mutation) if side else ():
            saved.append((parameter.detach(), parameter.detach().clone()))
            parameter.detach().add_(change, alpha=side)
        if saved:
            forget_derived_weights()
        yield
    finally:
        for parameter, values in reversed(saved):
            parameter.copy_(values)
        if saved:
            forget_derived_weights()
