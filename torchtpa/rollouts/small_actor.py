"""The commonest case, a small linear or MLP policy on the CPU, computed in NumPy.

On arrays this small the cost is all in the call, and NumPy's is a quarter of torch's. That
decides the speed whenever few episodes are live: for the probes, and at the end of a batch.
"""

from typing import Any

import numpy as np
import torch

from torchtpa.policies.actions import BoxHead, DiscreteHead
from torchtpa.policies.networks import MLP
from torchtpa.policies.observations import CLIP
from torchtpa.policies.policy import Policy
from torchtpa.rollouts.actor import is_dense
from torchtpa.rollouts.interface import Batch
from torchtpa.vector import Layout

LARGEST = 8000  # parameters; beyond, calls no longer matter and BLAS would start threads
LOW, ZERO, HIGH = (np.array(value, np.float32) for value in (-CLIP, 0, CLIP))


class SmallActor:
    """Behaves as `Actor` does."""

    def __init__(self, policy: Policy) -> None:
        network: Any = policy.network
        self.shapes = network.shapes
        self.tanh = network.activation is torch.tanh
        head = policy.decoder.heads[0]
        if isinstance(head, BoxHead):
            self.box = [term.numpy() for term in (head.low, head.high, head.scale, head.offset)]
        self.is_box, self.plain = isinstance(head, BoxHead), getattr(head, "plain", True)

    @staticmethod
    def suits(policy: Policy) -> bool:
        network, space = policy.network, policy.action_space
        if type(network) is not MLP or policy.decoder.nested:
            return False
        head = policy.decoder.heads[0]
        box = isinstance(head, BoxHead) and space.dtype == np.float32 and len(head.shape) == 1
        discrete = isinstance(head, DiscreteHead) and not head.start
        return (box or discrete) and is_dense(policy) and Layout.of(network).size <= LARGEST

    def load(self, batch: Batch) -> None:
        vectors = torch.as_tensor(batch.parameters, dtype=torch.float32, device="cpu").numpy()
        self.shift, self.scale = batch.shift, batch.scale
        self.stacks, at = [], 0
        for inputs, outputs, has_bias in self.shapes:
            weights = vectors[:, at : at + outputs * inputs].reshape(-1, outputs, inputs)
            at += outputs * inputs
            self.stacks.append((weights, vectors[:, at : at + outputs] if has_bias else None))
            at += outputs * has_bias

    def seat(self, rows: list[int], earlier: list[int]) -> None:
        index = np.array(rows)
        self.layers = [
            (w.take(index, 0), b if b is None else b.take(index, 0)) for w, b in self.stacks
        ]

    def actions(self, observations: np.ndarray) -> Any:
        x = observations - self.shift
        x *= self.scale
        np.minimum(np.maximum(x, LOW, out=x), HIGH, out=x)
        for depth, (weights, bias) in enumerate(self.layers):
            if depth:
                x = np.tanh(x, out=x) if self.tanh else np.maximum(x, ZERO, out=x)
            x = np.matvec(weights, x)
            if bias is not None:
                x += bias
        if not self.is_box:
            return x.argmax(1).tolist()
        low, high, scale, offset = self.box
        if not self.plain:
            x *= scale
            x += offset
        return np.fmin(np.fmax(x, low, out=x), high, out=x)  # which also take out NaN
