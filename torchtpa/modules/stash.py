"""Weights that are set aside, without a second copy in memory if they are large."""

import functools
import math
import tempfile
import weakref
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchtpa.utils.parameters import forget_derived_weights

# More bytes than this go to a temporary file. They travel in parts of about this many numbers.
IN_MEMORY, PART = 8 << 20, 1 << 19


class Stash:
    """A value for each of some parameters, which is by default the one that it has now."""

    def __init__(self, parameters: Sequence[Tensor], values: Sequence[Tensor] = ()) -> None:
        self.parameters = parameters
        self.kinds = [(p.shape, p.dtype, p.device) for p in parameters]
        self.file = tempfile.SpooledTemporaryFile(IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self.file.close)
        for parameter, value in zip(parameters, values or parameters, strict=True):
            for part in _parts(value):
                self.file.write(_bytes(part.to("cpu", parameter.dtype).contiguous()))

    def restore(self) -> None:
        """Put the values into the parameters."""
        self._read_into(self.parameters)
        forget_derived_weights()

    def tensors(self) -> list[Tensor]:
        made = [torch.empty(shape, dtype=kind, device=place) for shape, kind, place in self.kinds]
        self._read_into(made)
        return made

    def flat(self) -> Tensor:
        """Return the values as one vector."""
        shapes, dtypes, devices = zip(*self.kinds, strict=True)
        sizes, widest = list(map(math.prod, shapes)), functools.reduce(torch.promote_types, dtypes)
        vector = torch.empty(sum(sizes), dtype=widest, device=devices[0])
        self._read_into(list(map(Tensor.view, vector.split(sizes), shapes)))
        return vector

    def _read_into(self, tensors: Sequence[Tensor]) -> None:
        self.file.seek(0)
        for tensor, (_, dtype, _) in zip(tensors, self.kinds, strict=True):
            for part in _parts(tensor):
                stored = torch.empty(part.shape, dtype=dtype, device="cpu")
                self.file.readinto(_bytes(stored))
                part.copy_(stored)


def _parts(tensor: Tensor) -> Iterator[Tensor]:
    if tensor.numel():
        rows = torch.atleast_1d(tensor.detach())
        yield from rows.split(max(1, PART * len(rows) // rows.numel()))


def _bytes(tensor: Tensor) -> memoryview:
    return tensor.view(-1).view(torch.uint8).numpy().data
