"""A whole population's forward pass: as a traced list of array operations, or through vmap.

Every array gets a leading axis for the slots, and each slot has its own weights. On arrays this
small the cost is all in the calls: NumPy's cost a quarter of torch's, and a fortieth of vmap's.
"""

import operator
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, fx, nn
from torch.func import vmap
from torch.nn import functional

from torchtpa.policies.calling import State
from torchtpa.policies.policy import Policy
from torchtpa.tasks.batched_env import Array
from torchtpa.utils.modules import WeightSwap
from torchtpa.utils.parameters import Layout, copy_module


def _numpy_linear(x: Array, weight: Array, bias: Array = None) -> Array:
    y = np.matvec(weight, x)
    return y if bias is None else np.add(y, bias, out=y)


def _torch_linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    if len(weight) == 1:  # All slots share it.
        y = functional.linear(x, weight[0])
        return y if bias is None else y.add_(bias)
    if bias is None:
        return torch.bmm(x.unsqueeze(1), weight.mT).squeeze(1)
    return torch.baddbmm(bias.unsqueeze(1), x.unsqueeze(1), weight.mT).squeeze(1)


def _sigmoid(x: Array) -> Array:
    return 0.5 + 0.5 * np.tanh(0.5 * x)  # This form cannot overflow.


def _same(x: Array) -> Array:
    return x


Operation = Callable[..., Array]
# By torch's name: how many of its arguments matter, and then NumPy's form and torch's. All work
# along the last axis. A network that means otherwise fails the comparison with its own forward.
OPERATIONS: dict[str, tuple[int, Operation, Operation]] = {
    "linear": (3, _numpy_linear, _torch_linear),
    "tanh": (1, np.tanh, torch.tanh),
    "relu": (1, partial(np.maximum, np.float32(0)), torch.relu),
    "leaky_relu": (1, lambda x: np.maximum(x, 0.01 * x), functional.leaky_relu),
    "elu": (1, lambda x: np.maximum(x, np.expm1(np.minimum(x, 0))), functional.elu),
    "sigmoid": (1, _sigmoid, torch.sigmoid),
    "silu": (1, lambda x: x * _sigmoid(x), functional.silu),
    "dropout": (1, _same, _same),
    "flatten": (1, _same, _same),
    "cat": (1, partial(np.concatenate, axis=-1), partial(torch.cat, dim=-1)),
    "chunk": (2, partial(np.split, axis=-1), partial(torch.chunk, dim=-1)),
    **{
        name: (2, getattr(operator, name), getattr(operator, name))
        for name in ("add", "sub", "mul", "truediv", "getitem")
    },
}


class Program:
    """A population's forward pass as a traced graph. Each step reads `values`, and writes one."""

    def __init__(self, network: nn.Module, in_numpy: bool) -> None:
        """Trace the network. Raise if it does anything that is not in `OPERATIONS`."""
        network, self.in_numpy = copy_module(network), in_numpy
        self.values: list[Any] = []
        self.steps: list[tuple[Operation, list[int], int]] = []
        self.inputs: list[int] = []
        self.tensors: dict[int, tuple[str, Tensor]] = {}  # weights and constants, with their names
        self.places: dict[fx.Node, int] = {}
        with warnings.catch_warnings(action="error"):
            graph = _Tracer().trace(network)
        for node in graph.nodes:
            self._add(node, network)

    def __call__(self, x: Array, state: list[Array]) -> tuple[Array, list[Array]]:
        values = self.values
        values[self.inputs[0]] = x
        if state:
            values[self.inputs[1]] = state[0]
        for operation, reads, writes in self.steps:
            values[writes] = operation(*[values[place] for place in reads])
        y = values[self.output]
        return (y[0], [y[1]]) if state else (y, state)

    def load(self, searched: dict[str, Tensor]) -> None:
        """Take the weights (policies, ...) by their names."""
        some = next(iter(searched.values()))
        self.stacks = {}
        for place, (name, own) in self.tensors.items():
            stack = searched.get(name)
            stack = own.to(some).expand(len(some), *own.shape) if stack is None else stack
            stack = stack if stack.ndim > 1 else stack[:, None]
            self.stacks[place] = stack.numpy() if self.in_numpy else stack

    def assign(self, rows: Array) -> None:
        for place, stack in self.stacks.items():
            is_shared = len(stack) == 1 and stack.ndim == 3  # One policy's matrix needs no copies.
            self.values[place] = stack if is_shared else stack[rows]

    def _add(self, node: Any, network: nn.Module) -> None:
        if node.op == "output":
            self.output = self._place(node.args[0])
        elif node.op == "placeholder":
            self.places[node] = self._place(None)
            self.inputs.append(self.places[node])
        elif node.op == "get_attr":
            self.places[node] = self._place(None)
            tensor = operator.attrgetter(node.target)(network)
            self.tensors[self.places[node]] = node.target, tensor.detach()
        else:
            count, *forms = OPERATIONS[getattr(node.target, "__name__", node.target)]
            self.places[node] = self._step(forms[not self.in_numpy], node.args[:count])

    def _place(self, argument: Any) -> int:
        if isinstance(argument, fx.Node):
            return self.places[argument]
        if isinstance(argument, list | tuple):
            return self._step(lambda *parts: parts, argument)
        self.values.append(argument)
        return len(self.values) - 1

    def _step(self, operation: Any, arguments: Any) -> int:
        reads, writes = [self._place(argument) for argument in arguments], self._place(None)
        self.steps.append((operation, reads, writes))
        return writes


class _Tracer(fx.Tracer):
    def is_leaf_module(self, module: nn.Module, name: str) -> bool:
        # Tracing into torch's own layers turns them, and any hooks on them, into plain functions.
        return False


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
        state = [part.to(device) for part in policy.network_state(2)]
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
