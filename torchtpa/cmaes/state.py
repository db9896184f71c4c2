"""Saving and restoring the parts of the optimizer."""

from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchtpa.precision import precise_dtype


class Stateful:
    """Its state is the attributes in `_saved`: tensors, plain values, lists and other parts."""

    _saved: ClassVar[tuple[str, ...]] = ()


def export(value: Any) -> Any:
    """A copy, with each part turned into a dict."""
    if isinstance(value, Stateful):
        return {name.lstrip("_"): export(getattr(value, name)) for name in value._saved}
    if isinstance(value, Tensor):
        return value.clone()
    return list(value) if isinstance(value, list) else value


def restore(owner: Stateful, state: Mapping[str, Any], device: torch.device) -> None:
    for name in owner._saved:
        part, value = getattr(owner, name), state[name.lstrip("_")]
        if isinstance(part, Stateful):
            restore(part, value, device)
        elif isinstance(value, Tensor):
            dtype = precise_dtype(device) if value.dtype == torch.float64 else value.dtype
            setattr(owner, name, value.to(device, dtype, copy=True))
        else:
            setattr(owner, name, export(value))
