"""Score many parameter vectors of one module: in one vmap call, or one after another."""

import itertools
import math
import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import vmap
from torch.overrides import TorchFunctionMode

from torchtpa.layerwise.losses import as_losses, mean_rows
from torchtpa.optimize.evaluation.evaluator import Report
from torchtpa.optimize.noise.defaults import shows_noise
from torchtpa.utils.devices import total_memory
from torchtpa.utils.errors import OutOfTime
from torchtpa.utils.generators import (
    set_generator_states,
    with_common_random_numbers,
)
from torchtpa.utils.modules import Buffers, WeightSwap
from torchtpa.utils.parameters import Layout

# The activations of one chunk may take this share of the device's memory.
MEMORY_SHARE = 1 / 32


class ModuleLoss:
    """A module's loss as a function of its flat weights."""

    def __init__(
        self, module: nn.Module, loss: Callable[[Any], Any], noisy: bool, layout: Layout
    ) -> None:
        self.module, self.loss, self.noisy, self.layout = module, loss, noisy, layout
        self.chunk_size = 1
        self.swap, self.buffers = WeightSwap(module, layout.parameters), Buffers(module)
        self.deadline: Callable[[], float] = lambda: math.inf  # by `time.monotonic`

    def write(self, point: Tensor, layout: Layout | None = None) -> None:
        (layout or self.layout).write(point)
        self.swap.recompute()

    def in_loop(self, points: Tensor, report: Report) -> None:
        for row, point in enumerate(self._in_turn(points, points.device)):
            if row and time.monotonic() > self.deadline():
                raise OutOfTime
            self.write(point)
            try:
                losses = as_losses(self.loss(self.module))
                self.count = len(losses)
                report(row, float(losses.mean()))
            finally:
                self.buffers.restore()

    def in_chunks(self, points: Tensor, report: Report) -> None:
        done = 0
        for _ in self._in_turn(itertools.count(), points.device):
            if done and time.monotonic() > self.deadline():
                raise OutOfTime
            chunk = points[done : done + self.chunk_size]
            try:
                values = self._vmapped(chunk).tolist()
            except torch.OutOfMemoryError:
                if len(chunk) == 1:
                    raise
                self.chunk_size = len(chunk) // 2
            else:
                for row, value in enumerate(values, done):
                    report(row, value)
                if (done := done + len(chunk)) == len(points):
                    return

    def measure(self, point: Tensor) -> tuple[float, int]:
        """Return the loss and its count of values, and size the chunks by what it allocates."""
        values: dict[int, float] = {}
        with _AllocationCounter() as counter:
            self.in_loop(point[None], values.__setitem__)
        self.chunk_size = max(
            1, int(MEMORY_SHARE * total_memory(point.device) / (counter.bytes + 1))
        )
        return values[0], self.count

    def repeats(self, point: Tensor, loss: float, states: list[Tensor]) -> bool:
        """Tell whether the loss is the same again once torch's generators have these states."""
        set_generator_states(states, point.device)
        values: dict[int, float] = {}
        self.in_loop(point[None], values.__setitem__)
        return not shows_noise(loss, values[0])

    def can_vmap(self, point: Tensor) -> bool:
        # A loss that kept its own reference to a parameter would not see the candidates under
        # vmap. With NaN in the real parameters, it gives itself away.
        self.write(torch.full_like(point, math.nan))
        try:
            # vmap warns where it would only loop, which counts as a failure here.
            with warnings.catch_warnings(action="error"):
                return bool(self._vmapped(point[None]).isfinite().all())
        except Exception:  # An error of the loss itself will be raised again in the loop.
            return False
        finally:
            self.write(point)

    def _vmapped(self, points: Tensor) -> Tensor:
        def one(weights: dict[str, Tensor]) -> Tensor:
            return self.swap.call(weights, self.loss, self.module)

        before, randomness = self.swap.attributes(), "same" if self.noisy else "different"
        try:
            losses = vmap(one, randomness=randomness)(self.layout.split(points))
        finally:
            self.swap.drop_mapped(before)
            self.buffers.restore()
        return losses.reshape(len(points)) if losses[0].numel() == 1 else mean_rows(losses)

    def _in_turn(self, items: Iterable[Any], device: torch.device) -> Iterable[Any]:
        return with_common_random_numbers(items, device) if self.noisy else items


class _AllocationCounter(TorchFunctionMode):
    """Adds up the size of every result: an upper bound on what one call holds at a time."""

    bytes = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        for part in result if isinstance(result, tuple) else (result,):
            if isinstance(part, Tensor):
                self.bytes += part.numel() * part.element_size()
        return result
