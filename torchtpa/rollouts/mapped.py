"""Any network for a whole population: through vmap where that works, and else in a loop."""

import warnings
from functools import partial

import torch
from torch import Tensor
from torch.func import vmap

from torchtpa.policies.calling import State
from torchtpa.policies.policy import Policy
from torchtpa.utils.modules import WeightSwap
from torchtpa.utils.parameters import Layout, copy_module


class Mapped:
    """A population's forward pass through the network itself, with the interface of `Program`."""

    in_numpy = False

    def __init__(self, policy: Policy, device: torch.device) -> None:
        self.network = copy_module(policy.network).to(device)
        self.convention, layout = policy.convention, Layout.of(self.network)
        self.swap = WeightSwap(self.network, layout.parameters)
        # Not `no_grad`, which would reach into environments that use autograd themselves.
        self.network.requires_grad_(False)
        vectors = layout.flatten().expand(2, -1)
        x = vectors.new_zeros(2, len(policy.normalizer.shift))
        state = [part.to(device) for part in policy.initial_state(2)]
        try:
            with warnings.catch_warnings(action="error"):
                vmap(self._one)(layout.split(vectors), x, state)
            self.batched = True
        except Exception:  # That includes vmap's warning that it would only loop.
            self.batched = False

    def __call__(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        if self.batched and self.shared is not None:
            return vmap(partial(self._one, self.shared))(x, state)
        return (vmap(self._one) if self.batched else self._each)(self.weights, x, state)

    def load(self, searched: dict[str, Tensor]) -> None:
        self.stacks, is_one = searched, len(next(iter(searched.values()))) == 1
        self.shared = {name: stack[0] for name, stack in searched.items()} if is_one else None

    def assign(self, rows: Tensor) -> None:
        if not (self.batched and self.shared):
            self.weights = {name: stack[rows] for name, stack in self.stacks.items()}

    def _one(self, weights: dict[str, Tensor], x: Tensor, state: State) -> tuple[Tensor, State]:
        return self.convention.call(partial(self.swap.call, weights, self.network), x, state)

    def _each(self, weights: dict[str, Tensor], x: Tensor, state: State) -> tuple[Tensor, State]:
        ys, states = [], []
        for slot in range(len(x)):
            own = {name: stacked[slot] for name, stacked in weights.items()}
            y, after = self._one(own, x[slot], [part[slot] for part in state])
            ys.append(y)
            states.append(after)
        return torch.stack(ys), [torch.stack(parts) for parts in zip(*states, strict=True)]
