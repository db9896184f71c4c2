"""Call a module with other weights than its own, and leave it as it was afterwards."""

import contextlib
import copy
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

TORCHS_OWN = frozenset(vars(nn.Module()))


def is_mapped(value: Any) -> bool:
    """Tell whether this is one of vmap's own tensors, which must not outlive its call."""
    return isinstance(value, Tensor) and torch._C._functorch.is_functorch_wrapped_tensor(value)


class WeightSwap:
    """A way to call a module with other tensors in place of some of its parameters.

    Finding their places once halves the time of a small call, against `functional_call`.
    """

    def __init__(self, module: nn.Module, parameters: Mapping[str, Tensor]) -> None:
        names = {id(parameter): name for name, parameter in parameters.items()}
        self.parameters = parameters
        self.places = [  # A tied parameter has several.
            (owner._parameters, key, names[id(parameter)])
            for owner in module.modules()
            for key, parameter in owner._parameters.items()
            if id(parameter) in names
        ]
        self.hooks = _weight_hooks(module)

    def call(self, weights: Mapping[str, Tensor], function: Callable[..., Any], *args: Any) -> Any:
        """Call `function(*args)` while the module has these weights."""
        try:
            self._install(weights)
            return function(*args)
        finally:
            self._install(self.parameters)

    def _install(self, weights: Mapping[str, Any]) -> None:
        for place, key, name in self.places:
            place[key] = weights[name]
        _recompute(self.hooks)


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


@contextlib.contextmanager
def without_mapped_attributes(module: nn.Module | None) -> Iterator[None]:
    """Afterwards, give back their earlier values to attributes that hold vmap's own tensors."""
    owners = [] if module is None else list(module.modules())
    before = list(map(_plain_attributes, owners))
    try:
        yield
    finally:
        for owner, earlier in zip(owners, before, strict=True):
            now = vars(owner)
            for name in now.keys() - TORCHS_OWN:
                if any(map(is_mapped, tree_leaves(now[name]))):
                    now.pop(name)
                    now.update({name: earlier[name]} if name in earlier else {})


def _plain_attributes(owner: nn.Module) -> dict[str, Any]:
    return {
        name: copy.copy(value) if type(value) in (list, dict) else value
        for name, value in vars(owner).items()
        if name not in TORCHS_OWN
    }


def recompute_weights(module: nn.Module) -> None:
    """Renew the weights that pruning and the older `weight_norm` compute and keep."""
    _recompute(_weight_hooks(module))


def _weight_hooks(module: nn.Module) -> list[tuple[Any, nn.Module]]:
    return [
        (hook, owner)
        for owner in module.modules()
        for hook in owner._forward_pre_hooks.values()
        if isinstance(hook, BasePruningMethod | WeightNorm | SpectralNorm)
    ]


def _recompute(hooks: list[tuple[Any, nn.Module]]) -> None:
    for hook, owner in hooks:
        if isinstance(hook, SpectralNorm):  # Its own call would also move its buffers.
            setattr(owner, hook.name, hook.compute_weight(owner, do_power_iteration=False))
        else:
            hook(owner, ())
