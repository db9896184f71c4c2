"""Parameters as one search vector, and back."""

import copy
import warnings
from collections.abc import Iterable
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torchtpa.utils.errors import InputError

Module = TypeVar("Module", bound=nn.Module)


class Layout:
    """Where each trainable parameter sits in the search vector."""

    def __init__(self, named_parameters: Iterable[tuple[str, Tensor]]) -> None:
        self.parameters = {name: p for name, p in named_parameters if p.requires_grad}
        if any(nn.parameter.is_lazy(p) for p in self.parameters.values()):
            raise InputError("The module has lazy parameters. Call it once before optimizing it.")
        if any(p.is_complex() for p in self.parameters.values()):
            raise InputError("Complex parameters cannot be searched. Store them as pairs of reals.")
        self.sizes = [p.numel() for p in self.parameters.values()]
        self.size = sum(self.sizes)
        if not self.size:
            raise InputError(
                "There is nothing to train: no parameter has requires_grad=True. "
                "Unfreeze the ones to search with requires_grad_()."
            )

    @classmethod
    def of(cls, module: nn.Module) -> "Layout":
        return cls(module.named_parameters())  # This lists tied parameters once.

    def flatten(self) -> Tensor:
        pieces = [p.detach().reshape(-1) for p in self.parameters.values()]
        return torch.cat([piece.to(pieces[0].device) for piece in pieces])

    def split(self, vectors: Tensor) -> dict[str, Tensor]:
        """Split vectors (..., n) into one tensor (..., *shape) for each parameter."""
        pieces = vectors.split(self.sizes, dim=-1)
        return {
            name: piece.reshape(vectors.shape[:-1] + p.shape).to(p.dtype)
            for (name, p), piece in zip(self.parameters.items(), pieces, strict=True)
        }

    def rounded(self, vector: Tensor) -> Tensor:
        """Round each part of a vector to its parameter's dtype."""
        return torch.cat([piece.reshape(-1) for piece in self.split(vector).values()])

    def write(self, vector: Tensor) -> None:
        """Copy into the parameters themselves, so that ties and outside references hold."""
        with torch.no_grad():
            for p, piece in zip(self.parameters.values(), vector.split(self.sizes), strict=True):
                p.copy_(piece.view(p.shape))
        forget_derived_weights()


def forget_derived_weights() -> None:
    """Clear the caches in which torch keeps what it has made of a parameter's old values."""
    torch.clear_autocast_cache()
    parametrize._cache.clear()


def copy_module(module: Module) -> Module:
    """Copy a module, even one with pruning or `weight_norm`, which `deepcopy` refuses."""
    kept = (value for part in module.modules() for value in vars(part).values())
    memo = {id(t): t.detach().clone() for t in kept if isinstance(t, Tensor) and not t.is_leaf}
    with warnings.catch_warnings():  # torch warns of its own use of a class that it has deprecated.
        warnings.filterwarnings("ignore", ".*LeafSpec")
        return copy.deepcopy(module, memo)
