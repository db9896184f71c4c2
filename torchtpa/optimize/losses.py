"""Score many parameter vectors of one module: in one vmap call, or one after another."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap
from torch.overrides import TorchFunctionMode

from torchtpa.cmaes.inputs import as_number
from torchtpa.memory import total_memory
from torchtpa.vector import Layout

MEMORY_SHARE = 1 / 32  # of the device, for the activations of one chunk


class ModuleLoss(nn.Module):
    """A module and its loss as one module, so that `functional_call` covers both."""

    def __init__(self, module: nn.Module, loss: Callable[[Any], Any]) -> None:
        super().__init__()
        self.module = module
        self.loss = lambda: loss(module)  # wrapped, or a loss that is a module would be searched
        self.layout = Layout.of(self)
        self.saved_buffers = {name: buffer.clone() for name, buffer in self.named_buffers()}
        self.chunk_size = 1

    def forward(self) -> Any:
        return self.loss()

    def in_loop(self, points: Tensor) -> list[float]:
        values = []
        for point in points:
            self.layout.write(point)
            try:
                values.append(as_number(self.forward()))
            finally:
                self.restore_buffers()
        return values

    def in_chunks(self, points: Tensor) -> Tensor:
        while True:
            try:
                return torch.cat([self._vmapped(chunk) for chunk in points.split(self.chunk_size)])
            except torch.OutOfMemoryError:
                if self.chunk_size == 1:
                    raise
                self.chunk_size = max(1, min(self.chunk_size, len(points)) // 2)

    def measure(self, point: Tensor) -> float:
        """The loss at one point. What it allocates decides how many points go in a chunk."""
        with _AllocationCounter() as counter:
            value = self.in_loop(point[None])[0]
        self.chunk_size = max(
            1, int(MEMORY_SHARE * total_memory(point.device) / (counter.bytes + 1))
        )
        return value

    def can_vmap(self, point: Tensor) -> bool:
        # A loss that kept its own reference to a parameter would not see the candidates under
        # vmap. With NaN in the real parameters, it gives itself away.
        self.layout.write(torch.full_like(point, math.nan))
        try:
            with warnings.catch_warnings(action="error"):  # vmap warns where it would only loop
                return bool(self._vmapped(point[None]).isfinite().all())
        except Exception:  # a fault of the loss's own will come again in the loop
            return False
        finally:
            self.layout.write(point)

    def restore_buffers(self) -> None:
        for name, saved in self.saved_buffers.items():
            owner, _, attribute = name.rpartition(".")
            buffer = self.get_buffer(name)
            if buffer.shape == saved.shape:
                buffer.detach().copy_(saved)
            else:
                setattr(self.get_submodule(owner), attribute, saved.clone())

    def _vmapped(self, points: Tensor) -> Tensor:
        def one(parameters: dict[str, Tensor]) -> Tensor:
            buffers = {name: saved.clone() for name, saved in self.saved_buffers.items()}
            return functional_call(self, parameters | buffers, ())

        return vmap(one, randomness="different")(self.layout.split(points)).reshape(len(points))


class _AllocationCounter(TorchFunctionMode):
    """Adds up the size of every result: an upper bound on what one call holds at a time."""

    bytes = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        for part in result if isinstance(result, tuple) else (result,):
            if isinstance(part, Tensor):
                self.bytes += part.numel() * part.element_size()
        return result
