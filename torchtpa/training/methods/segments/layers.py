"""Find the linear layers of any network, and the inputs that they get."""

import collections
import warnings

import torch
from torch import Tensor, nn
from torch.func import vmap

from torchtpa.policies.policy import Policy
from torchtpa.training.methods.segments.covariance import Isotropic, Kronecker
from torchtpa.utils.parameters import Layout, copy_module

INNER_GAIN = 0.6  # of the mutations of all but the last layer
# Of the whitening, beside the mean variance. Hidden units are few signals mixed in many ways, and
# whitening them fully would mostly amplify what the mutations before them add.
FIRST_RIDGE, HIDDEN_RIDGE = 0.03, 3.0


class Layers:
    """A network's weights in blocks, each with its covariance: one for each `nn.Linear` that is
    called once for an observation, in the order of the calls, and one for each other parameter.
    """

    def __init__(self, policy: Policy, searched: Tensor, device: torch.device) -> None:
        """`searched` says which entries of the flat weights the search may move."""
        self.network, self.convention = copy_module(policy.network).to(device), policy.convention
        self.layout, self.calls = Layout.of(self.network), []  # type: ignore[var-annotated]
        everywhere = torch.arange(self.layout.size, device=device).split(self.layout.sizes)
        pairs = zip(self.layout.parameters.values(), everywhere, strict=True)
        places = {id(parameter): some.view(parameter.shape) for parameter, some in pairs}

        self.linear = self._called_once(len(policy.normalizer.shift), set(places), device)
        self.columns, self.kroneckers = [], []
        for layer in self.linear:
            matrix = places.pop(id(layer.weight))
            self.columns.append(searched.to(device)[matrix[0]])
            bias = places.pop(id(layer.bias), matrix[:, :0]).view(len(matrix), -1)
            gain = 1.0 if layer is self.linear[-1] else INNER_GAIN
            ridge = FIRST_RIDGE if layer is self.linear[0] else HIDDEN_RIDGE
            self.kroneckers.append(
                Kronecker(torch.cat([matrix[:, self.columns[-1]], bias], 1), gain, ridge)
            )
        others = (some.view(len(some) if some.ndim > 1 else 1, -1) for some in places.values())
        self.blocks = [
            *self.kroneckers,
            *(Isotropic(p, INNER_GAIN / p.shape[1] ** 0.5) for p in others),
        ]

    def inputs(self, weights: Tensor, x: Tensor) -> list[Tensor]:
        """Each linear layer's, with a 1 for its bias, for these weights and observations."""
        self.layout.write(weights)
        try:
            with warnings.catch_warnings(action="error"):
                found = vmap(self._of_one)(x) if self.linear else []
        except Exception:  # or vmap's warning that it would only loop
            found = [torch.stack(rows) for rows in zip(*map(self._of_one, x), strict=True)]
        tables = zip(found, self.columns, self.kroneckers, strict=True)
        return [
            nn.functional.pad(
                rows[:, used], (0, block.places.shape[1] - int(used.sum())), value=1.0
            )
            for rows, used, block in tables
        ]

    def _called_once(
        self, inputs: int, trainable: set[int], device: torch.device
    ) -> list[nn.Linear]:
        for layer in self.network.modules():
            if type(layer) is nn.Linear and id(layer.weight) in trainable:
                layer.register_forward_pre_hook(
                    lambda layer, args: self.calls.append((layer, *args))
                )
        with torch.no_grad():
            self.convention.call(
                self.network, torch.zeros(inputs, dtype=torch.float32, device=device), []
            )
        uses = collections.Counter(id(p) for layer, *_ in self.calls for p in layer.parameters())
        return [
            layer
            for layer, *args in self.calls
            if [x.numel() for x in args] == [layer.in_features]
            and all(uses[id(p)] == 1 for p in layer.parameters())
        ]

    def _of_one(self, x: Tensor) -> list[Tensor]:
        self.calls.clear()
        self.convention.call(self.network, x, [])
        seen = {layer: args[0].flatten() for layer, *args in self.calls if args}
        return [seen.get(layer, x.new_zeros(layer.in_features)) for layer in self.linear]
