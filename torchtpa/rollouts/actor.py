"""One forward pass for many live episodes, each with its own parameters."""

import copy
import warnings
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.func import functional_call, vmap

from torchtpa.policies.calling import State
from torchtpa.policies.networks import DenseNetwork
from torchtpa.policies.observations import normalize
from torchtpa.policies.policy import Policy
from torchtpa.rollouts.interface import Batch
from torchtpa.vector import Layout


class Actor:
    """Any network, through vmap where that works and in a loop where it does not."""

    def __init__(self, policy: Policy, device: torch.device) -> None:
        self.device = device
        self.network: Any = copy.deepcopy(policy.network).to(device)
        self.layout = Layout.of(self.network)
        # Not `no_grad`, which would reach into environments that use autograd themselves.
        self.network.requires_grad_(False)
        self.convention = policy.convention
        self.decoder = copy.deepcopy(policy.decoder)
        self.first_state = [part.to(device) for part in policy.initial_state(1)]
        self.state: State = []
        self.batched = self._can_batch(len(policy.normalizer.shift))

    def load(self, batch: Batch) -> None:
        self.parameters, self.shift, self.scale = (
            torch.as_tensor(values, dtype=torch.float32, device=self.device)
            for values in (batch.parameters, batch.shift, batch.scale)
        )
        self.state = [part[:0] for part in self.first_state]

    def seat(self, rows: list[int], earlier: list[int]) -> None:
        """Seat i now plays policy `rows[i]`, continuing seat `earlier[i]`, or new if that is -1."""
        self._use(self.parameters.index_select(0, torch.tensor(rows, device=self.device)))
        if self.state:
            index = torch.tensor(earlier, device=self.device)
            pairs = zip(self.state, self.first_state, strict=True)
            self.state = [torch.cat([part, first])[index] for part, first in pairs]

    def actions(self, observations: np.ndarray) -> Any:
        """Flat raw observations (seats, inputs) to one action for each seat's environment."""
        on_device = torch.from_numpy(observations[:, None]).to(self.device)
        return self.decoder.for_env(self.outputs(on_device).cpu())

    def outputs(self, observations: Tensor) -> Tensor:
        """Flat raw observations (seats, 1, inputs) to raw outputs (seats, outputs)."""
        x = normalize(observations[:, 0], self.shift, self.scale)
        y, self.state = (vmap(self._one) if self.batched else self._each)(
            self.weights, x, self.state
        )
        return y

    def _use(self, parameters: Tensor) -> None:
        self.weights = self.layout.split(parameters)

    def _one(self, weights: dict[str, Tensor], x: Tensor, state: State) -> tuple[Tensor, State]:
        return self.convention.call(lambda *a: functional_call(self.network, weights, a), x, state)

    def _each(self, weights: dict[str, Tensor], x: Tensor, state: State) -> tuple[Tensor, State]:
        ys, states = [], []
        for seat in range(len(x)):
            own = {name: stacked[seat] for name, stacked in weights.items()}
            y, after = self._one(own, x[seat], [part[seat] for part in state])
            ys.append(y)
            states.append(after)
        return torch.stack(ys), [torch.stack(parts) for parts in zip(*states, strict=True)]

    def _can_batch(self, inputs: int) -> bool:
        vectors = self.layout.flatten().expand(2, -1)
        state = [torch.cat([part, part]) for part in self.first_state]
        try:
            with warnings.catch_warnings(action="error"):
                vmap(self._one)(self.layout.split(vectors), vectors.new_zeros(2, inputs), state)
        except Exception:  # or vmap's warning that it would only loop
            return False
        return True


class DenseActor(Actor):
    """The presets made of `Linear` layers, at one `bmm` a layer: a tenth of vmap's overhead."""

    def __init__(self, policy: Policy, device: torch.device) -> None:
        super().__init__(policy, device)
        self.first_state = [part[:, None] for part in self.first_state]
        self.compute = self.network.compute
        self.shapes = self.network.shapes

    def outputs(self, observations: Tensor) -> Tensor:
        x = normalize(observations, self.shift, self.scale)
        if not self.state:
            return self.compute(self.layers, x).squeeze(1)
        y, self.state[0] = self.compute(self.layers, x, self.state[0])
        return y.squeeze(1)

    def _use(self, parameters: Tensor) -> None:
        seats, n = parameters.shape
        self.layers, at = [], 0
        for inputs, outputs, has_bias in self.shapes:
            # as_strided slices, reshapes and transposes in one call; this runs once an episode.
            weight = parameters.as_strided((seats, inputs, outputs), (n, 1, inputs), at)
            at += inputs * outputs
            if has_bias:
                bias = parameters.as_strided((seats, 1, outputs), (n, outputs, 1), at)
                at += outputs
                self.layers.append(partial(torch.baddbmm, bias, batch2=weight))
            else:
                self.layers.append(partial(torch.bmm, mat2=weight))

    def _can_batch(self, inputs: int) -> bool:
        return True


def is_dense(policy: Policy) -> bool:
    """Whether the search vector is a dense preset's layers, whole and in order."""
    trainable = all(parameter.requires_grad for parameter in policy.network.parameters())
    return isinstance(policy.network, DenseNetwork) and trainable


def make_actor(policy: Policy, device: torch.device) -> Actor:
    return (DenseActor if is_dense(policy) else Actor)(policy, device)
