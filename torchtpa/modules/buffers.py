"""The running statistics among a module's buffers, such as those of a batch norm."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

# A buffer of more numbers than this is taken for a constant, and is never copied.
LARGEST = 1 << 20


class Statistics:
    """The buffers that each call of a module updates in place.

    They belong to the module, and learn once from each batch, as under `torch.optim`. So the calls
    that share a batch all start from the same values. Caches, and buffers that the module replaces
    or resizes, are left alone.
    """

    def __init__(self, module: nn.Module | None) -> None:
        """Start from all the buffers of a `state_dict`. `keep_changed` then narrows them down."""
        self.buffers = {
            f"{path}.{name}": buffer
            for path, owner in (module.named_modules() if module is not None else ())
            for name, buffer in owner.named_buffers(recurse=False)
            if name not in getattr(owner, "_non_persistent_buffers_set", ()) and _is_small(buffer)
        }

    def keep_changed(self, earlier: Mapping[str, Tensor]) -> None:
        """Forget the buffers that still have these values."""
        self.buffers = {
            name: buffer
            for name, buffer in self.buffers.items()
            if not torch.equal(buffer.nan_to_num(), earlier[name].nan_to_num())
        }

    def copy(self) -> dict[str, Tensor]:
        return {name: buffer.detach().clone() for name, buffer in self.buffers.items()}

    def restore(self, values: Mapping[str, Tensor]) -> None:
        for name, buffer in self.buffers.items():
            if name in values and values[name].shape == buffer.shape:
                buffer.detach().copy_(values[name])


def _is_small(buffer: Tensor) -> bool:
    if nn.parameter.is_lazy(buffer) or buffer.layout is not torch.strided or buffer.is_quantized:
        return False
    return buffer.numel() <= LARGEST
