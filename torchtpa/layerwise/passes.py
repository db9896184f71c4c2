"""Call the loss under a mutation. A *side* is the factor with which one pass plays it."""

import contextlib
import weakref
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchtpa.layerwise.blocks import Layer
from torchtpa.layerwise.calls import LinearCall
from torchtpa.layerwise.interception import Interception, Key, Sources, Visitor
from torchtpa.layerwise.mutations import Factor, Mutation
from torchtpa.modules.loss import Loss, Mode
from torchtpa.utils.errors import InputError
from torchtpa.utils.modules import Substitution
from torchtpa.utils.parameters import forget_derived_weights


class Passes:
    """The calls of a loss. Each is under the same mode, so that only the mutation differs.

    Attributes:
        examples: how many values the last call gave.
        axis: the axis of the first layer's inputs that counts a batch's examples, if one does.
    """

    def __init__(self, loss: Loss, layers: Mapping[Key, Layer], sources: Sources | None) -> None:
        self.loss, self.layers, self.sources = loss, layers, sources
        self.examples = 1
        self.axis: int | None = None

    def watch(self, visit: Visitor) -> Tensor:
        """Return the costs of one call on a new batch, whose layers go through a visitor."""
        return self.loss.fresh_costs(Interception(self.layers, visit, self.sources))

    def play(self, mutation: Mutation, sides: Sequence[float], *modes: Mode) -> Tensor:
        """Return the costs (sides, examples), all on one batch. `modes` watch the first pass."""
        if self.loss.at_once:
            costs, kept = self._under_vmap(mutation, sides)
        else:
            costs, kept = self._in_turn(mutation, sides, modes)
        mutation.keep(*kept[:2])
        self.examples = costs.shape[1]
        return costs

    def _in_turn(
        self, mutation: Mutation, sides: Sequence[float], modes: Sequence[Mode]
    ) -> tuple[Tensor, list[dict[Any, Tensor]]]:
        rows, kept = [], []
        for side in self.loss.in_turn(sides):
            with written(mutation, side):
                rows.append(self.loss.costs(*modes, self._interception(mutation, side)))
            modes = ()
            kept.append(mutation.end_pass())
        if len(lengths := {len(row) for row in rows}) > 1:
            raise InputError(
                f"The loss gave {min(lengths)} and {max(lengths)} values on the same random "
                "numbers. Return one for each example of the batch, or their mean."
            )
        return torch.stack(rows), kept

    def _under_vmap(
        self, mutation: Mutation, sides: Sequence[float]
    ) -> tuple[Tensor, list[dict[Any, Tensor]]]:
        def one(side: Tensor) -> tuple[Tensor, dict[Any, Tensor]]:
            changed: dict[int, Tensor] = {}
            for p, change in mutation.changes_in_place():
                changed[id(p)] = changed.get(id(p), p) + (side * change).to(p)
            modes = Substitution(changed), self._interception(mutation, side)
            return self.loss.value(*modes), mutation.end_pass()

        factors = torch.tensor(sides, dtype=torch.float32, device=self.loss.device)
        costs, stacks = self.loss.mapped(one, next(self.loss.in_turn([factors])))
        return costs, [{key: stack[side] for key, stack in stacks.items()} for side in (0, 1)]

    def _interception(self, mutation: Mutation, side: Factor) -> Interception:
        is_plain = not isinstance(side, Tensor) and side == 0

        def visit(layer: Layer, call: LinearCall, y: Tensor) -> Tensor:
            if is_plain or layer.in_place or layer not in mutation.sizes:
                return y
            # A batch may be smaller than the last one, which only its inputs can show in time.
            shape = watched.first_input or ()
            has_axis = self.axis is not None and self.axis < len(shape)
            examples = shape[self.axis or 0] if has_axis else self.examples
            return mutation.applied(layer, call, y, side * mutation.sizes[layer], examples)

        mode = Interception(self.layers, visit, self.sources)
        # A cycle would keep each generation's mutations until Python next collects its garbage.
        watched = weakref.proxy(mode)
        return mode


@contextlib.contextmanager
def written(mutation: Mutation, side: float) -> Iterator[None]:
    """Hold the mutation in the parameters that need it there, and restore them exactly."""
    saved: list[tuple[Tensor, Tensor]] = []
    try:
        for parameter, change in mutation.changes_in_place() if side else ():
            saved.append((parameter, parameter.detach().clone()))
            parameter.detach().add_(change, alpha=side)
        if saved:
            forget_derived_weights()
        yield
    finally:
        for parameter, values in reversed(saved):
            parameter.detach().copy_(values)
        if saved:
            forget_derived_weights()
