"""One way to call any network on one observation, with or without a recurrent state."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from torchtpa.utils.errors import InputError

State = list[Tensor]  # empty for a network without memory


def initial_state(network: nn.Module) -> State:
    make: Any = getattr(network, "initial_state", None)
    return [] if make is None else [part.detach() for part in tree_leaves(make())]


@dataclass(frozen=True)
class Convention:
    """How a network wants its arguments. Users write both kinds, so `discover` tries each."""

    batch_axis: bool  # whether x is (1, inputs) rather than (inputs,)
    state_axis: bool  # whether each part of the state has that axis too, unlike `initial_state`'s
    structure: Any  # the state's nesting, such as an LSTM's pair, or None without a state
    samples: bool = False  # whether the network draws random numbers

    @contextlib.contextmanager
    def seeded(self, seed: int) -> Iterator[None]:
        """Let this seed decide what the network draws, and then restore torch's generators."""
        with contextlib.ExitStack() as stack:
            if self.samples:
                stack.enter_context(torch.random.fork_rng())
                torch.manual_seed(seed)
            yield

    def call(self, network: Callable[..., Any], x: Tensor, state: State) -> tuple[Tensor, State]:
        """Call the network on one observation. Return its outputs and the next state."""
        x = x[None] if self.batch_axis else x
        y, after = self._call(
            network, x, [part[None] if self.state_axis else part for part in state]
        )
        return y.reshape(-1), _shaped_like(state, after)

    def call_on_batch(self, network: nn.Module, x: Tensor, state: State) -> tuple[Tensor, State]:
        """Call the network on a batch.

        Return its outputs and the next state, both with a batch axis.
        """
        # A part of shape (1, size) came with a batch axis of its own.
        given = [part[:, 0] if part.ndim == 3 and part.shape[1] == 1 else part for part in state]
        y, after = self._call(network, x, given)
        return y.reshape(x.shape[0], -1), _shaped_like(state, after)

    def _call(self, network: Callable[..., Any], x: Tensor, state: State) -> tuple[Tensor, State]:
        if self.structure is None:
            return network(x), []
        y, after = network(x, tree_unflatten(state, self.structure))
        return y, tree_leaves(after)


def _shaped_like(before: State, after: State) -> State:
    return [new.reshape(old.shape) for old, new in zip(before, after, strict=True)]


def discover(network: nn.Module, inputs: int, outputs: int) -> Convention:
    """Call the network, which is on the CPU, and check what comes back."""
    make: Any = getattr(network, "initial_state", None)
    with torch.no_grad(), torch.device("cpu"), torch.random.fork_rng(devices=[]):
        state, structure = ([], None) if make is None else tree_flatten(make())
        if not all(isinstance(part, Tensor) for part in state):
            raise InputError("initial_state() must return a tensor, or a tuple of tensors.")
        batched, single = (True, False), (False, False)
        failures, before = [], torch.get_rng_state()
        for axes in (batched, single) if make is None else (single, batched, (True, True)):
            convention = Convention(*axes, structure)
            try:
                y, _ = convention.call(network, torch.zeros(inputs, dtype=torch.float32), state)
            except Exception as error:
                failures.append(error)
                continue
            if len(y) != outputs:
                raise InputError(
                    f"The network gives {len(y)} outputs, but the action space needs {outputs}."
                )
            return replace(convention, samples=not torch.equal(before, torch.get_rng_state()))
    signature = "forward(x) -> y" if make is None else "forward(x, state) -> (y, state)"
    raise InputError(
        f"The network must have {signature}, from {inputs} inputs to {outputs} outputs, "
        f"but calling it raised {type(failures[0]).__name__}: {failures[0]}"
    ) from failures[0]
