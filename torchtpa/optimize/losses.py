"""Score many parameter vectors of one module: in one vmap call, or one after another."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import vmap
from torch.overrides import TorchFunctionMode

from torchtpa.cmaes.inputs import as_number
from torchtpa.devices import total_memory
from torchtpa.vector import Layout

MEMORY_SHARE = 1 / 32  # of the device, for the activations of one chunk


class ModuleLoss:
    def __init__(self, module: nn.Module, loss: Callable[[Any], Any]) -> None:
        self.module, self.loss = module, loss
        self.layout = Layout.of(module)
        self.chunk_size = 1
        # Every place that holds a searched parameter or a buffer; a tied one has several. Finding
        # them once halves the time of a small call, against `torch.func.functional_call`.
        names = {id(parameter): name for name, parameter in self.layout.parameters.items()}
        self.parameter_places = [
            (owner._parameters, key, names[id(parameter)])
            for owner in module.modules()
            for key, parameter in owner._parameters.items()
            if id(parameter) in names
        ]
        self.buffer_places = [
            (owner._buffers, key, buffer, buffer.clone())
            for owner in module.modules()
            for key, buffer in owner._buffers.items()
            if buffer is not None
        ]

    def in_loop(self, points: Tensor) -> list[float]:
        values = []
        for point in points:
            self.layout.write(point)
            try:
                values.append(as_number(self.loss(self.module)))
            finally:
                self._restore_buffers()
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

    def _vmapped(self, points: Tensor) -> Tensor:
        def one(*parameters: Tensor) -> Tensor:
            self._install(dict(zip(self.layout.parameters, parameters, strict=True)))
            return self.loss(self.module)

        try:
            losses = vmap(one, randomness="different")(*self.layout.split(points).values())
        finally:
            self._install(self.layout.parameters)
            self._restore_buffers()
        return losses.reshape(len(points))

    def _install(self, parameters: dict[str, Any]) -> None:
        for place, key, name in self.parameter_places:
            place[key] = parameters[name]

    def _restore_buffers(self) -> None:
        for place, key, buffer, saved in self.buffer_places:
            place[key] = buffer
            if not torch.equal(buffer, saved):  # an expanded constant cannot be written to
                buffer.copy_(saved)


class _AllocationCounter(TorchFunctionMode):
    """Adds up the size of every result: an upper bound on what one call holds at a time."""

    bytes = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        for part in result if isinstance(result, tuple) else (result,):
            if isinstance(part, Tensor):
                self.bytes += part.numel() * part.element_size()
        return result
