"""The mean of the search: the parameters themselves, with a float32 copy of any narrower one."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchtpa.utils.parameters import forget_derived_weights


class Weights:
    """The searched parameters. Small steps would be lost to rounding in bfloat16 or float16."""

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self.parameters = list(parameters)
        self.means = [
            p.detach().to(torch.promote_types(p.dtype, torch.float32)) for p in self.parameters
        ]
        self.places = {id(p): place for place, p in enumerate(self.parameters)}

    def add(self, parameter: Tensor, change: Tensor, factor: float) -> None:
        """Move one parameter's mean. `publish` must follow."""
        self.means[self.places[id(parameter)]].add_(change, alpha=factor)

    def set(self, values: Iterable[Tensor]) -> None:
        for mean, value in zip(self.means, values, strict=True):
            mean.copy_(value)
        self.publish()

    def publish(self) -> None:
        """Let the network see the means."""
        for parameter, mean in zip(self.parameters, self.means, strict=True):
            if parameter.data_ptr() != mean.data_ptr():
                parameter.detach().copy_(mean)
        forget_derived_weights()

    def follow_changes(self) -> None:
        """Take over any parameter that the caller has changed or moved since `publish`."""
        for place, (p, mean) in enumerate(zip(self.parameters, self.means, strict=True)):
            is_copy = p.dtype.itemsize < mean.dtype.itemsize
            if not (torch.equal(p, mean.to(p)) if is_copy else p.data_ptr() == mean.data_ptr()):
                self.means[place] = p.detach().to(torch.promote_types(p.dtype, torch.float32))
