"""Saving and restoring the parts of the optimizer."""

from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor


class Stateful:
    """Saves the attributes named in `saved`: tensors, plain values, lists and other parts."""

    saved: ClassVar[tuple[str, ...]] = ()

    def export(self) -> dict[str, Any]:
        return {name.lstrip("_"): _copy(getattr(self, name)) for name in self.saved}

    def restore(self, state: Mapping[str, Any], device: torch.device) -> None:
        for name in self.saved:
            part, value = getattr(self, name), state[name.lstrip("_")]
            if isinstance(part, Stateful):
                part.restore(value, device)
            elif isinstance(value, Tensor):
                dtype = precise_dtype(device) if value.dtype == torch.float64 else value.dtype
                setattr(self, name, value.to(device, dtype, copy=True))
            else:
                setattr(self, name, _copy(value))


def precise_dtype(device: torch.device) -> torch.dtype:
    """float64 wherever the device has it."""
    return torch.float32 if device.type == "mps" else torch.float64


def _copy(value: Any) -> Any:
    if isinstance(value, Stateful):
        return value.export()
    if isinstance(value, Tensor):
        return value.clone()
    return list(value) if isinstance(value, list) else value
