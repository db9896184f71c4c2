"""Bounds and a scale for a module's named parameters, as the setting `ranges` gives them."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchtpa.cmaes.bounds import inward
from torchtpa.utils.errors import InputError, suggest
from torchtpa.utils.parameters import Layout
from torchtpa.utils.variables import Real


class Ranges:
    """The map between flat weights and search coordinates.

    A weight with a range has a coordinate from 0 to 1, on its own scale. Any other weight is its
    own coordinate.
    """

    def __init__(self, network: nn.Module, ranges: Mapping[str, Mapping[str, Any]]) -> None:
        self.layout = Layout.of(network)
        _require_trainable(ranges, network)
        places = torch.arange(self.layout.size, device="cpu").split(self.layout.sizes)
        self.parts = [
            (own, Real(**ranges[name]))
            for name, own in zip(self.layout.parameters, places, strict=True)
            if name in ranges
        ]

    def move_start_inside(self, to_first: bool) -> None:
        """Give the network its first values: those named, else its own, else the middle."""
        weights = self.layout.flatten()
        for places, real in self.parts:
            own = weights[places]
            low, high = own.new_tensor([real.low, real.high])
            kept = (low <= own) & (own <= high) & (real.first is None or not to_first)
            weights[places] = _clamped(own.where(kept, real.value(real.start)), real)
        self.layout.write(weights)

    def coordinates(self, weights: Tensor) -> Tensor:
        point = weights.clone()
        for places, real in self.parts:
            point[places] = point.new_tensor([real.coordinate(x) for x in weights[places].tolist()])
        return point

    def weights(self, points: Tensor) -> Tensor:
        """Map points of the search (..., n) to weights."""
        weights = points.clone()
        for places, real in self.parts:
            low, high = real.ends
            scaled = low + points[..., places] * (high - low)
            weights[..., places] = _clamped(scaled.exp() if real.log else scaled, real)
        return weights

    def bounds(self) -> tuple[Tensor, Tensor]:
        """Return the lower and upper bounds of the search's coordinates."""
        high = torch.full((self.layout.size,), math.inf, dtype=torch.float32, device="cpu")
        low = -high
        for places, real in self.parts:
            low[places], high[places] = real.bounds
        return low, high


def _clamped(values: Tensor, real: Real) -> Tensor:
    low, high = torch.tensor([real.low, real.high], dtype=torch.float64, device="cpu")
    ends = inward(low, torch.float32, math.inf), inward(high, torch.float32, -math.inf)
    return values.clamp(*map(float, ends))


def _require_trainable(ranges: Mapping[str, Any], network: nn.Module) -> None:
    known = dict(network.named_parameters())
    for name in ranges:
        if name not in known:
            hint = suggest(name, known) or f" It has {', '.join(list(known)[:20])}."
            raise InputError(f"ranges names {name!r}, which is no parameter of the module.{hint}")
        if not known[name].requires_grad:
            raise InputError(
                f"ranges names {name!r}, which is frozen. Unfreeze it, or leave it out."
            )
