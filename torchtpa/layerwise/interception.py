"""Change the outputs of a network's layers, by watching its torch calls.

This needs no hook and no module, so it also serves an optimizer that knows only the parameters.
"""

from collections.abc import Callable, Iterable, Mapping
from types import FunctionType
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from torchtpa.layerwise.blocks import Layer
from torchtpa.layerwise.calls import READERS, LinearCall
from torchtpa.utils.devices import without_autocast

# A visitor gets a layer, its call and its outputs. It returns the outputs to use.
Visitor = Callable[[Layer, LinearCall, Tensor], Tensor]
Key = tuple[int, type]  # a parameter's `id`, and how it is used; a tied weight has several uses


class Sources:
    """The parameter that a tensor is, or from which it was computed in the same shape.

    Pruning, parametrisations, quantisation and casts all give a layer such a computed weight.
    """

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self.parameters = {id(p): p for p in parameters if p.numel()}
        self.computed = WeakIdKeyDictionary()

    def of(self, value: Any) -> Tensor | None:
        if id(value) in self.parameters:
            return self.parameters[id(value)]
        return self.computed.get(value) if isinstance(value, Tensor) else None

    def follow(self, arguments: Iterable[Any], result: Any) -> Tensor | None:
        """Note a result that has the shape of an argument's source. Return that source, if any."""
        if isinstance(result, Tensor) and not result.is_nested:
            for source in map(self.of, arguments):
                if source is not None and source.shape == result.shape:
                    self.computed[result] = source
                    return source
        return None


class LayerCalls(TorchFunctionMode):
    """A context that sees each torch call, with those inside torch's own attention.

    Attributes:
        first_input: the shape of the inputs of the first layer that was called, searched or not.
    """

    first_input: torch.Size | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is functional.multi_head_attention_forward:
            with self:
                return _attention(*args, **kwargs)
        result = func(*args, **kwargs)
        call = READERS[func](*args, **kwargs) if func in READERS else None
        if call is None or not _is_dense(call.x) or not result.numel():
            self.after_other(func, args, kwargs, result)
            return result
        self.first_input = self.first_input or call.x.shape
        with without_autocast(result.device):
            return self.after_layer(call, result)

    def after_layer(self, call: LinearCall, y: Tensor) -> Tensor:
        """Return the outputs to use."""
        raise NotImplementedError

    def after_other(self, func: Any, args: Any, kwargs: Any, result: Any) -> None:
        """Take note of a call that is no layer's."""


class Interception(LayerCalls):
    """A context in which each call of the known layers goes through a visitor."""

    def __init__(
        self, layers: Mapping[Key, Layer], visit: Visitor, sources: Sources | None = None
    ) -> None:
        """Set up the context. Only layers with computed weights need `sources`."""
        super().__init__()
        self.layers, self.visit, self.sources = layers, visit, sources

    def after_layer(self, call: LinearCall, y: Tensor) -> Tensor:
        weight = call.weight if self.sources is None else self.sources.of(call.weight)
        layer = self.layers.get((id(weight), type(call)))
        return y if layer is None else self.visit(layer, call, y)

    def after_other(self, func: Any, args: Any, kwargs: Any, result: Any) -> None:
        if self.sources is not None:
            self.sources.follow(args, result)


def _is_dense(x: Tensor) -> bool:
    return x.layout is torch.strided and not x.is_nested


def _packed_projections(q: Tensor, k: Tensor, v: Tensor, w: Tensor, b: Any = None) -> list[Tensor]:
    """Project with the whole packed weight, where torch would slice it for cross-attention."""
    distinct = {id(x): x for x in (q, k, v)}
    thirds = {key: functional.linear(x, w, b).chunk(3, -1) for key, x in distinct.items()}
    return [thirds[id(x)][third].contiguous() for third, x in enumerate((q, k, v))]


def _opened(function: Any) -> Callable[..., Any]:
    """Return torch's attention without the check by which it hands itself to a mode as a whole."""
    own = {"has_torch_function": lambda _: False, "_in_projection_packed": _packed_projections}
    return FunctionType(function.__code__, function.__globals__ | own, None, function.__defaults__)


_attention = _opened(functional.multi_head_attention_forward)
