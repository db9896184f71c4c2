"""From the observations of many live episodes to their actions, each with its own weights."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch.func import functional_call

from torchtpa.policies.actions import BoxHead, DiscreteHead
from torchtpa.policies.observations import normalize
from torchtpa.policies.policy import Policy
from torchtpa.policies.spaces import put_together
from torchtpa.rollouts.forward import Mapped, Program
from torchtpa.rollouts.interface import Population
from torchtpa.tasks.batched_env import Array, BatchedEnv
from torchtpa.utils.devices import CPU, precise_dtype
from torchtpa.utils.parameters import Layout, copy_module

# With more weights, the cost of a call no longer matters, and NumPy's BLAS would start threads.
LARGEST_IN_NUMPY = 30_000


class Actors:
    """A cache of actors: for the run's own network, and for each MLP that a batch asks for."""

    def __init__(self, policy: Policy, device: torch.device) -> None:
        self.policy, self.device = policy, device
        self.made: dict[tuple[int, ...], Actor] = {}

    def loaded_with(self, batch: Population, observations: Array) -> "Actor":
        """Return the batch's actor. Observations that are tensors are acted on where they are."""
        if batch.hidden not in self.made:
            policy = self.policy.with_hidden(batch.hidden) if batch.hidden else self.policy
            on_host = not isinstance(observations, torch.Tensor)
            device = self.device if on_host else observations.device
            self.made[batch.hidden] = Actor(policy, device, on_host)
        self.made[batch.hidden].load(batch)
        return self.made[batch.hidden]


class Actor:
    """Batched inference for a population. Each slot has one policy's weights."""

    def __init__(self, policy: Policy, device: torch.device, on_host: bool = True) -> None:
        """Prepare the forward pass.

        Observations and actions are NumPy's if `on_host`, and else tensors on `device`.
        """
        self.device, self.on_host, self.layout = device, on_host, Layout.of(policy.network)
        small = on_host and device == CPU and self.layout.size <= LARGEST_IN_NUMPY
        self.forward = _traced(policy, small) or Mapped(policy, device)
        self.in_numpy, self.ignores_masks = self.forward.in_numpy, policy.ignores_masks
        self.decoder = copy.deepcopy(policy.decoder).to(CPU if on_host else device)
        first = policy.network_state(1)
        if isinstance(self.forward, Program):
            first = [part.reshape(1, -1) for part in first]
        self.first_state = [self.array(part) for part in first]

        # The two commonest kinds of action are decoded in NumPy too.
        head, space = self.decoder.heads[0], self.decoder.space
        quick = self.in_numpy and not self.decoder.nested
        self.discrete = quick and isinstance(head, DiscreteHead) and not head.start
        self.box = None
        is_vector = space.dtype == np.float32 and len(space.shape or ()) == 1
        if quick and is_vector and isinstance(head, BoxHead):
            self.box = [term.numpy() for term in (head.low, head.high, head.scale, head.offset)]
            self.plain = head.plain

    def load(self, batch: Population) -> None:
        vectors = torch.as_tensor(batch.parameters, dtype=torch.float32, device=self.device)
        self.forward.load(self.layout.split(vectors))
        # Observations far from zero are centred in float64: on the host, if the device lacks it.
        self.host_shift, shift = None, batch.shift
        if shift.dtype == np.float64 and precise_dtype(self.device) != torch.float64:
            self.host_shift = shift if self.on_host else None
            shift = (shift * (not self.on_host)).astype(np.float32)
        self.shift, self.scale = self.array(shift), self.array(batch.scale)
        self.clip = batch.clip
        self.low, self.high = (np.array(end, np.float32) for end in (-batch.clip, batch.clip))
        self.state = [part[:0] for part in self.first_state]

    def assign(self, rows: Sequence[int] | np.ndarray, earlier: Sequence[int] | np.ndarray) -> None:
        """Let slot i play policy `rows[i]`.

        It continues slot `earlier[i]`, or is new if that is -1.
        """
        self.forward.assign(self.array(rows))
        if self.state:
            join: Any = np.concatenate if self.in_numpy else torch.cat
            pairs = zip(self.state, self.first_state, strict=True)
            self.state = [join([part, first])[self.array(earlier)] for part, first in pairs]

    def actions(self, y: Array, envs: BatchedEnv) -> Any:
        """Turn the outputs into legal actions, in the form that these environments take."""
        masks = None if self.ignores_masks else envs.mask
        return self.each(y, masks) if envs.takes_single_actions else self.together(y, masks)

    def each(self, y: Array, masks: Any = None) -> Any:
        """Turn the outputs into one action for each slot's environment."""
        if self.discrete:
            return self.together(y, masks).tolist()
        if self.box is not None:
            return self.together(y)
        return self.decoder.for_env(torch.as_tensor(y, device=CPU), masks)

    def together(self, y: Array, masks: Any = None) -> Any:
        """Turn the outputs into one batch of actions, as a vector environment takes them."""
        if self.discrete and masks is None:
            return y.argmax(1)
        if self.box is not None:
            low, high, scale, offset = self.box
            y = y if self.plain else y * scale + offset
            return np.fmin(np.fmax(y, low), high)  # These two functions also replace NaN.
        if not self.on_host:
            return put_together(self.decoder.space, iter(self.decoder.forward(y, masks)))
        parts = self.decoder.forward(torch.as_tensor(y, device=CPU), masks)
        pairs = zip(parts, self.decoder.leaves, strict=True)
        return put_together(self.decoder.space, (a.numpy().astype(s.dtype) for a, s in pairs))

    def outputs(self, observations: Array) -> Array:
        """Return the networks' raw outputs, for flat raw observations (slots, inputs)."""
        if self.in_numpy:
            x = np.subtract(observations, self.shift, dtype=self.shift.dtype, order="C")
            x = x.astype(np.float32, copy=False)
            x *= self.scale
            np.minimum(np.maximum(x, self.low, out=x), self.high, out=x)
        else:
            if self.host_shift is not None:
                observations = (observations - self.host_shift).astype(np.float32)
            raw = torch.from_numpy(observations) if self.on_host else observations
            x = normalize(raw, self.shift, self.scale, self.clip)
        y, self.state = self.forward(x, self.state)
        return y

    def array(self, values: Any) -> Array:
        if self.in_numpy:
            return np.asarray(values.cpu() if isinstance(values, torch.Tensor) else values)
        return torch.as_tensor(values, device=self.device)


@torch.no_grad()
def _traced(policy: Policy, in_numpy: bool) -> Program | None:
    """Return the network as a traced program, or None if that fails or gives other outputs."""
    network, layout, slots = copy_module(policy.network), Layout.of(policy.network), 3
    generator = torch.Generator().manual_seed(0)

    def random(*shape: int) -> torch.Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float32, device=CPU)

    inputs = len(policy.normalizer.shift)
    weights, x = layout.split(random(slots, layout.size) / inputs**0.5), 3 * random(slots, inputs)
    state = [random(*part.shape) for part in policy.network_state(slots)]
    try:
        program = Program(network, in_numpy)
        program.load(weights)
        program.assign(list(range(slots)))
        arrays = [a.numpy() if in_numpy else a for a in (x, *(s.flatten(1) for s in state))]
        y, after = program(arrays[0], arrays[1:])
        for slot in range(slots):
            own = {name: stack[slot] for name, stack in weights.items()}
            right, state_after = policy.convention.call(
                lambda *a, own=own: functional_call(network, own, a),
                x[slot],
                [s[slot] for s in state],
            )
            for found, expected in zip((y, *after), (right, *state_after), strict=True):
                found = torch.as_tensor(found[slot], device=CPU)
                torch.testing.assert_close(found, expected.flatten(), rtol=1e-3, atol=1e-4)
    except Exception:
        return None
    return program
