"""Watch which tensors a call of the loss uses, below Python, so that TorchScript is seen too."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode


class Usage(TorchDispatchMode):
    """A context that notes what torch's operators read.

    Attributes:
        padding: for each embedding's weight, by its address, the row that torch never trains.
        bytes: the sizes of all results together, which bounds what the call holds at a time.
    """

    supports_higher_order_operators = True

    def __init__(self) -> None:
        super().__init__()
        self.addresses: set[int] = set()
        self.padding: dict[int, int] = {}
        self.bytes = 0

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Skipping it would import it, which takes seconds.

    def unused(self, parameters: Sequence[Tensor]) -> list[Tensor]:
        """Return the parameters that nothing read. If it seems that all are, we cannot see them."""
        found = [p for p in parameters if _is_plain(p) and p.data_ptr() not in self.addresses]
        return found if len(found) < len(parameters) else []

    def padding_row(self, parameter: Tensor) -> int | None:
        return self.padding.get(parameter.data_ptr()) if _is_plain(parameter) else None

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        # A layer that gets no rows transposes its weight, and multiplies it by nothing.
        is_idle = func is torch.ops.aten.t.default or (_is_plain(result) and not result.numel())
        for argument in () if is_idle else (*args, *kwargs.values()):
            self.addresses.update(tensor.data_ptr() for tensor in _tensors(argument))
        self.bytes += sum(tensor.nbytes for tensor in _tensors(result))
        if "embedding" in func.__name__ and _is_plain(args[0]):
            named = dict(zip((one.name for one in func._schema.arguments), args, strict=False))
            row = (named | kwargs).get("padding_idx")
            if row is not None and row >= 0:
                self.padding[args[0].data_ptr()] = row
        return result


def _tensors(value: Any) -> list[Tensor]:
    return list(filter(_is_plain, value if isinstance(value, list | tuple) else (value,)))


def _is_plain(value: Any) -> bool:
    is_ordinary = type(value) in (Tensor, nn.Parameter)
    return is_ordinary and value.layout is torch.strided and not value.is_nested
