"""Watch one call of a loss, to see what inputs its linear and convolutional layers get."""

import collections
import itertools
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from torchtpa.cmaes.covariances.whitened import Block, whitening_block
from torchtpa.utils.modules import is_mapped
from torchtpa.utils.parameters import Layout

# A layer is whitened from this many rows of inputs. Fewer would say too little about later ones.
FEWEST, MOST = 32, 512


class LayerInputs(TorchFunctionMode):
    """A context in which layers that use the searched weights leave a sample of their inputs."""

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        starts = itertools.accumulate(layout.sizes, initial=0)
        self.starts = dict(zip(map(id, layout.parameters.values()), starts, strict=False))
        self.seen: dict[tuple[int, int], list[Tensor]] = collections.defaultdict(list)

    def blocks(self) -> list[Block]:
        samples = {place: _thinned(torch.cat(parts)) for place, parts in self.seen.items()}
        return [
            whitening_block(*place, inputs)
            for place, inputs in samples.items()
            if len(inputs) >= FEWEST and inputs.isfinite().all() and inputs.any()
        ]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        is_layer = func in (functional.linear, functional.conv2d) and len(args) > 1
        if is_layer and id(args[1]) in self.starts and _is_plain(args[0]) and args[1].ndim > 1:
            x, weight = args[0].detach(), args[1]
            if func is functional.conv2d:
                sides = weight.shape[2:]
                x = functional.unfold(_thinned(x), sides, padding=(sides[0] // 2, sides[1] // 2)).mT
            if x.shape[-1] == weight[0].numel():  # A grouped convolution fails this test.
                rows = _thinned(x.reshape(-1, x.shape[-1]))
                self.seen[self.starts[id(weight)], len(weight)].append(rows)
        return result


def _is_plain(x: Tensor) -> bool:
    """Tell whether inputs can be watched: they must be dense, not empty, and outside any vmap."""
    return x.layout is torch.strided and not x.is_nested and not is_mapped(x) and x.numel() > 0


def _thinned(rows: Tensor) -> Tensor:
    if len(rows) <= MOST:
        return rows.clone()
    # At random, since every k-th patch of a batch of images could be the same corner.
    order = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0), device="cpu")
    return rows[order[:MOST].to(rows.device)]
