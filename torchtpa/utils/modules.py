"""Call a module with other weights than its own, and leave it as it was afterwards."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

# Comparing a buffer of more numbers than this after each call would slow the search.
LARGE_BUFFER = 1 << 16
TORCHS_OWN = frozenset(vars(nn.Module()))


def is_mapped(value: Any) -> bool:
    """Tell whether this is one of vmap's own tensors, which must not outlive its call."""
    return isinstance(value, Tensor) and torch._C._functorch.is_functorch_wrapped_tensor(value)


class Buffers:
    """A copy of a module's buffers, such as a batch norm's running statistics."""

    def __init__(self, module: nn.Module) -> None:
        self.places = [
            (owner._buffers, key, buffer, buffer.clone())
            for owner in module.modules()
            for key, buffer in owner._buffers.items()
            if buffer is not None
        ]
        self.versions = [version_of(place[2]) for place in self.places]

    def restore(self, thorough: bool = False) -> None:
        """Undo any change. Unless `thorough`, trust torch's count of writes to a large buffer."""
        for k, (place, key, buffer, saved) in enumerate(self.places):
            place[key] = buffer
            is_large = buffer.numel() > LARGE_BUFFER and not thorough
            if is_large and version_of(buffer) == self.versions[k] >= 0:
                continue
            # An expanded constant cannot be written to, and a sparse one cannot be compared.
            if buffer.layout is not torch.strided or not torch.equal(buffer, saved):
                buffer.copy_(saved)
            self.versions[k] = version_of(buffer)


class WeightSwap:
    """A way to call a module with other tensors in place of some of its parameters.

    Finding their places once halves the time of a small call, against `functional_call`.
    """

    def __init__(self, module: nn.Module, parameters: Mapping[str, Tensor]) -> None:
        names = {id(parameter): name for name, parameter in parameters.items()}
        self.parameters, self.owners = parameters, list(module.modules())
        self.places = [  # A tied parameter has several.
            (owner._parameters, key, names[id(parameter)])
            for owner in self.owners
            for key, parameter in owner._parameters.items()
            if id(parameter) in names
        ]
        self.hooks = [
            (hook, owner)
            for owner in self.owners
            for hook in owner._forward_pre_hooks.values()
            if isinstance(hook, BasePruningMethod | WeightNorm | SpectralNorm)
        ]

    def call(self, weights: Mapping[str, Tensor], function: Callable[..., Any], *args: Any) -> Any:
        """Call `function(*args)` while the module has these weights."""
        try:
            self._install(weights)
            return function(*args)
        finally:
            self._install(self.parameters)

    def recompute(self) -> None:
        """Renew the weights that pruning and the older `weight_norm` compute and keep."""
        for hook, owner in self.hooks:
            if isinstance(hook, SpectralNorm):  # Its own call would also move its buffers.
                setattr(owner, hook.name, hook.compute_weight(owner, do_power_iteration=False))
            else:
                hook(owner, ())

    def attributes(self) -> list[dict[str, Any]]:
        """Return each submodule's plain attributes, with any list or dict copied."""
        return [
            {
                name: copy.copy(value) if type(value) in (list, dict) else value
                for name, value in vars(owner).items()
                if name not in TORCHS_OWN
            }
            for owner in self.owners
        ]

    def drop_mapped(self, before: list[dict[str, Any]]) -> None:
        """Give back their earlier values to the attributes in which vmap's tensors were stored."""
        for owner, earlier in zip(self.owners, before, strict=True):
            now = vars(owner)
            for name in now.keys() - TORCHS_OWN:
                if any(map(is_mapped, tree_leaves(now[name]))):
                    now.pop(name)
                    now.update({name: earlier[name]} if name in earlier else {})

    def _install(self, weights: Mapping[str, Any]) -> None:
        for place, key, name in self.places:
            place[key] = weights[name]
        self.recompute()


class Substitution(TorchFunctionMode):
    """A context in which torch calls get other tensors in place of some, named by their `id`.

    It is slower than a `WeightSwap`, but it needs no module.
    """

    def __init__(self, tensors: dict[int, Tensor]) -> None:
        super().__init__()
        self.tensors = tensors

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        named = {name: self._swapped(value) for name, value in (kwargs or {}).items()}
        return func(*map(self._swapped, args), **named)

    def _swapped(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._swapped, value))
        return self.tensors.get(id(value), value)


def version_of(tensor: Tensor) -> int:
    """Return torch's count of the writes to a tensor, or -1 if it keeps none."""
    return -1 if tensor.is_inference() else tensor._version
