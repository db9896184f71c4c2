"""Choose which of a network's weights the search moves, and on what scale."""

from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor

from torchtpa.policies.networks import DenseNetwork
from torchtpa.policies.policy import Policy
from torchtpa.training.methods.ranges import Ranges
from torchtpa.utils.parameters import Layout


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
        self.inputs = inputs - len(unused)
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
