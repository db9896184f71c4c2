"""Find a network's layers, and change their outputs, by watching its torch calls.

This needs no hook and no module, so it also serves an optimizer that knows only the parameters.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from torchtpa.layerwise.blocks import Block, Embedding, Layer
from torchtpa.layerwise.calls import READERS, EmbeddingCall, LinearCall
from torchtpa.utils.modules import is_mapped, version_of

# A visitor gets a layer, its call and a function that computes it. It returns the outputs to use.
Visitor = Callable[[Layer, LinearCall, Callable[[], Tensor]], Tensor]
Key = tuple[int, type]  # a weight's `id`, and how it is used; a tied weight has several uses
# These take only the dtype, device or shape of a tensor other than their first argument.
READS_NO_VALUES = (Tensor.to, Tensor.type_as, Tensor.view_as, Tensor.expand_as)


class Interception(TorchFunctionMode):
    """A context in which each call of the known layers goes through a visitor."""

    def __init__(self, layers: Mapping[Key, Layer], visit: Visitor) -> None:
        super().__init__()
        self.layers, self.visit = layers, visit

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        call = READERS[func](*args, **kwargs) if func in READERS else None
        if call is None or (layer := self.layers.get((id(call.weight), type(call)))) is None:
            return func(*args, **kwargs)
        return self.visit(layer, call, lambda: func(*args, **kwargs))


class Discovery(TorchFunctionMode):
    """A context that sorts parameters into blocks, by how one call of the network uses them."""

    def __init__(self, parameters: Iterable[Tensor], rank: int) -> None:
        """Start with no layers known.

        `rank` is the number of axes that each layer's whitening keeps.
        """
        super().__init__()
        self.parameters, self.rank = {id(p): p for p in parameters if p.numel()}, rank
        self.layers: dict[Key, Layer] = {}
        self.used_otherwise: set[int] = set()
        self.calls: list[tuple[Layer, LinearCall, int]] = []  # with the inputs' versions

    def blocks(self) -> list[Block]:
        """Return the layers in the order of their first calls, and then all other parameters."""
        layers = list(self.layers.values())
        for layer in layers:  # Such a use, as in weight decay, would not feel changed outputs.
            layer.in_place = any(id(p) in self.used_otherwise for p in layer.parameters)
        for layer, call, version in self.calls:
            layer.copies_inputs |= version != version_of(call.x) or version < 0
        taken = {id(p) for layer in layers for p in layer.parameters}
        return [*layers, *(Block(p) for key, p in self.parameters.items() if key not in taken)]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        call = READERS[func](*args, **kwargs) if func in READERS else None
        own: Sequence[Tensor] = ()
        if call is not None and id(call.weight) in self.parameters and _is_plain(call.x):
            own = self._layer_of(call, result).parameters
        if any(isinstance(leaf, Tensor) for leaf in tree_leaves(result)) or _reads_values(func):
            used = tree_leaves(args[:1] if func in READS_NO_VALUES else (args, kwargs))
            others = {id(leaf) for leaf in used} - {id(p) for p in own}
            self.used_otherwise |= others & self.parameters.keys()
        return result

    def _layer_of(self, call: LinearCall, y: Tensor) -> Layer:
        key = id(call.weight), type(call)
        if key not in self.layers and isinstance(call, EmbeddingCall):
            self.layers[key] = Embedding(call, y)
        elif key not in self.layers:
            self.layers[key] = Layer(call, y, id(call.bias) in self.parameters, self.rank)
        layer = self.layers[key]
        if layer.has_bias and call.bias is not layer.parameters[1]:
            self.used_otherwise.add(id(call.weight))
        self.calls.append((layer, call, version_of(call.x)))
        return layer


def _reads_values(func: Any) -> bool:
    return getattr(func, "__name__", "") in ("item", "tolist", "numpy", "__float__", "__array__")


def _is_plain(x: Tensor) -> bool:
    return x.layout is torch.strided and not x.is_nested and not is_mapped(x) and x.numel() > 0
