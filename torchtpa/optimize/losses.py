"""Score many parameter vectors of one module: in one vmap call, or one after another."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import vmap
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm
from torch.overrides import TorchFunctionMode

from torchtpa.cmaes.arguments import as_number
from torchtpa.optimize.common_random_numbers import set_generator_states, with_common_random_numbers
from torchtpa.optimize.scoring import Report
from torchtpa.utils.devices import total_memory
from torchtpa.utils.parameters import Layout

MEMORY_SHARE = 1 / 32  # of the device, for the activations of one chunk


class ModuleLoss:
    """A module's loss as a function of its flat weights."""

    def __init__(
        self, module: nn.Module, loss: Callable[[Any], Any], noisy: bool, layout: Layout
    ) -> None:
        self.module, self.loss, self.noisy, self.layout = module, loss, noisy, layout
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

        # Pruning and the older weight_norm compute a weight in a hook, and keep it.
        self.hooks = [
            (hook, owner)
            for owner in module.modules()
            for hook in owner._forward_pre_hooks.values()
            if isinstance(hook, BasePruningMethod | WeightNorm | SpectralNorm)
        ]

    def write(self, point: Tensor, layout: Layout | None = None) -> None:
        (layout or self.layout).write(point)
        self._recompute()

    def in_loop(self, points: Tensor, report: Report) -> None:
        for row, point in enumerate(self._in_turn(points, points.device)):
            self.write(point)
            try:
                report(row, as_number(self.loss(self.module)))
            finally:
                self._restore_buffers()

    def in_chunks(self, points: Tensor, report: Report) -> None:
        done = 0
        for _ in self._in_turn(itertools.count(), points.device):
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

    def measure(self, point: Tensor) -> float:
        """The loss at one point. What it allocates decides how many points go in a chunk."""
        values: dict[int, float] = {}
        with _AllocationCounter() as counter:
            self.in_loop(point[None], values.__setitem__)
        self.chunk_size = max(
            1, int(MEMORY_SHARE * total_memory(point.device) / (counter.bytes + 1))
        )
        return values[0]

    def repeats(self, point: Tensor, loss: float, states: list[Tensor]) -> bool:
        """Whether it has this loss again, if torch's generators are put back to these states."""
        set_generator_states(states, point.device)
        values: dict[int, float] = {}
        self.in_loop(point[None], values.__setitem__)
        return math.isnan(loss) or math.isclose(values[0], loss, rel_tol=1e-5)

    def can_vmap(self, point: Tensor) -> bool:
        # A loss that kept its own reference to a parameter would not see the candidates under
        # vmap. With NaN in the real parameters, it gives itself away.
        self.write(torch.full_like(point, math.nan))
        try:
            with warnings.catch_warnings(action="error"):  # vmap warns where it would only loop
                return bool(self._vmapped(point[None]).isfinite().all())
        except Exception:  # a fault of the loss's own will come again in the loop
            return False
        finally:
            self.write(point)

    def _vmapped(self, points: Tensor) -> Tensor:
        def one(*parameters: Tensor) -> Tensor:
            self._install(dict(zip(self.layout.parameters, parameters, strict=True)))
            return self.loss(self.module)

        try:
            losses = vmap(one, randomness="same" if self.noisy else "different")(
                *self.layout.split(points).values()
            )
        finally:
            self._install(self.layout.parameters)
            self._restore_buffers()
        return losses.reshape(len(points))

    def _install(self, parameters: dict[str, Any]) -> None:
        for place, key, name in self.parameter_places:
            place[key] = parameters[name]
        self._recompute()

    def _recompute(self) -> None:
        for hook, owner in self.hooks:
            if isinstance(hook, SpectralNorm):  # whose own call would also move its buffers
                setattr(owner, hook.name, hook.compute_weight(owner, do_power_iteration=False))
            else:
                hook(owner, ())

    def _in_turn(self, items: Iterable[Any], device: torch.device) -> Iterable[Any]:
        return with_common_random_numbers(items, device) if self.noisy else items

    def _restore_buffers(self) -> None:
        for place, key, buffer, saved in self.buffer_places:
            place[key] = buffer
            # An expanded constant cannot be written to, and a sparse one cannot be compared.
            if buffer.layout is not torch.strided or not torch.equal(buffer, saved):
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
