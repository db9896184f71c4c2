"""Sort parameters into blocks, by how one call of the network uses them."""

import random
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torchtpa.layerwise.blocks import Block, Embedding, Layer, tamed_rows
from torchtpa.layerwise.calls import EmbeddingCall, LinearCall
from torchtpa.layerwise.interception import Key, LayerCalls, Sources
from torchtpa.utils.modules import is_mapped

# These take only the dtype, device or shape of a tensor other than their first argument.
READS_NO_VALUES = (Tensor.to, Tensor.type_as, Tensor.view_as, Tensor.expand_as)
READS_VALUES = ("item", "tolist", "numpy", "__float__", "__array__")


class Samples:
    """A few rows of each layer's inputs, in bounded memory however often it is called."""

    def __init__(self, size: int, key: str) -> None:
        self.size, self.places = size, random.Random(key)
        self.parts: dict[Layer, list[Tensor]] = defaultdict(list)

    def add(self, layer: Layer, call: LinearCall) -> None:
        parts = self.parts[layer]
        parts.append(self._some(call.typical_rows().detach()))
        if sum(map(len, parts)) > 2 * self.size:
            parts[:] = [self._some(torch.cat(parts))]

    def take(self, layer: Layer) -> Tensor:
        """Return a layer's rows in random order, with wild ones tamed, and forget them."""
        rows = self._some(torch.cat(self.parts.pop(layer)))
        return tamed_rows(rows) if rows.is_floating_point() else rows

    def _some(self, rows: Tensor) -> Tensor:
        chosen = self.places.sample(range(len(rows)), min(len(rows), self.size))
        return rows[torch.tensor(chosen, device=rows.device)]


class Discovery(LayerCalls):
    """A context that finds the layers among some parameters.

    Attributes:
        calls: how often each layer was called.
        shapes: the shape of each layer's outputs in its first call.
        differentiates: whether the caller takes a derivative by the network's inputs.
    """

    def __init__(
        self, parameters: Iterable[Tensor], rank: int, samples: Samples, thin: bool = False
    ) -> None:
        """Start with no layers known. `rank` and `thin` are as for a `Layer`."""
        super().__init__()
        self.sources, self.rank, self.samples, self.thin = Sources(parameters), rank, samples, thin
        # A detached alias of a parameter is known by its address.
        self.addresses = {p.data_ptr(): p for p in self.sources.parameters.values()}
        self.layers: dict[Key, Layer] = {}
        self.calls: Counter[Layer] = Counter()
        self.shapes: dict[Layer, torch.Size] = {}
        self.used_otherwise: set[int] = set()
        self.differentiates = False

    def blocks(self) -> list[Block]:
        """Return the layers in the order of their first calls, and then all other parameters."""
        layers = list(self.layers.values())
        for layer in layers:  # Another use, as in weight decay, would not feel changed outputs.
            layer.in_place = any(id(p) in self.used_otherwise for p in layer.parameters)
            layer.is_called_once = self.calls[layer] == 1
        taken = {id(p) for layer in layers for p in layer.parameters}
        others = (p for key, p in self.sources.parameters.items() if key not in taken)
        return [*layers, *map(Block, others)]

    def after_layer(self, call: LinearCall, y: Tensor) -> Tensor:
        weight, own = self.sources.of(call.weight), list[Tensor | None]()
        if weight is not None and not is_mapped(call.x):
            layer = self._layer_of(call, weight, y)
            own = [call.weight, call.bias] if layer.has_bias else [call.weight]
            self.calls[layer] += 1
            self.samples.add(layer, call)
            self.differentiates |= call.x.requires_grad and call.x.is_leaf
        others = (part for part in (call.weight, call.bias) if not any(part is p for p in own))
        self._note_uses([call.x, *others])
        return y

    def after_other(self, func: Any, args: Any, kwargs: Any, result: Any) -> None:
        self.differentiates |= func is torch.autograd.grad
        gives_tensor = any(isinstance(leaf, Tensor) for leaf in tree_leaves(result))
        if gives_tensor or getattr(func, "__name__", "") in READS_VALUES:
            used = args[:1] if func in READS_NO_VALUES else (args, kwargs)
            source = self.sources.follow(args[:1] if func in READS_NO_VALUES else args, result)
            self._note_uses(tree_leaves(used), unless=source)

    def _note_uses(self, values: list[Any], unless: Tensor | None = None) -> None:
        for value in values:
            source = self.sources.of(value)
            if source is None and type(value) is Tensor and _has_address(value):
                source = self.addresses.get(value.data_ptr())
            if source is not None and source is not unless:
                self.used_otherwise.add(id(source))

    def _layer_of(self, call: LinearCall, weight: Tensor, y: Tensor) -> Layer:
        key = id(weight), type(call)
        if key not in self.layers:
            bias = call.bias if id(call.bias) in self.sources.parameters else None
            kind = Embedding if isinstance(call, EmbeddingCall) else Layer
            with torch.inference_mode(False), torch.no_grad():  # Its tensors outlive this call.
                layer = kind(replace(call, weight=weight, bias=bias), y, self.rank, self.thin)
            self.layers[key], self.shapes[layer] = layer, y.shape
        layer = self.layers[key]
        layer.is_computed |= call.weight is not weight
        if layer.has_bias and call.bias is not layer.parameters[1]:
            self.used_otherwise.add(id(weight))
        return layer


def _has_address(tensor: Tensor) -> bool:
    return tensor.layout is torch.strided and not tensor.is_nested and not is_mapped(tensor)
