"""Choose which of a network's weights the search moves, and on what scale."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchtpa.cmaes.bounds import inward
from torchtpa.policies.networks import DenseNetwork
from torchtpa.policies.policy import Policy
from torchtpa.utils.errors import InputError, suggest
from torchtpa.utils.parameters import Layout
from torchtpa.utils.variables import Real


class Subspace:
    """The weights that a search moves: all of them, or only those of some inputs.

    The policy still takes whole observations, so rollouts and saved files need not know of this.
    The other inputs' weights are set to zero in `policy`, unless `keep_others` is true.
    """

    def __init__(
        self,
        policy: Policy,
        used: Collection[int],
        *,
        keep_others: bool,
        ranges: Mapping[str, Any] | None = None,
    ) -> None:
        network, inputs = policy.network, len(policy.normalizer.shift)
        unused = sorted(set(range(inputs)) - set(used))
        self.inputs, self.is_recurrent = inputs - len(unused), policy.is_recurrent
        layout = Layout.of(network)
        self.origin = layout.flatten()
        self.moved = torch.ones_like(self.origin, dtype=torch.bool)
        if unused:
            assert isinstance(network, DenseNetwork)
            columns, rows, _ = network.shapes[0]  # The first layer's weights lead the vector.
            self.moved[: rows * columns].view(rows, columns)[:, unused] = False
            if not keep_others:
                self.origin[~self.moved] = 0
                layout.write(self.origin)
        # Only a user's own module can have ranges.
        self.ranges = Ranges(network, ranges) if ranges else None
        self.start = (
            self.ranges.coordinates(self.origin) if self.ranges else self.origin[self.moved]
        )

    def weights(self, points: Tensor) -> Tensor:
        """Map points of the search (..., n) to whole vectors of the network's weights."""
        if self.ranges:
            return self.ranges.weights(points)
        if len(self.start) == len(self.origin):
            return points
        weights = self.origin.to(points).repeat(*points.shape[:-1], 1)
        weights[..., self.moved.to(points.device)] = points
        return weights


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
