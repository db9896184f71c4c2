"""How a policy acts: raw observations go in, and actions for the environment come out."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from gymnasium import spaces
from gymnasium.vector.utils import concatenate, create_empty_array
from torch import nn

from torchtpa.policies import calling
from torchtpa.policies.actions import ActionDecoder
from torchtpa.policies.agents import PRESETS, Agent
from torchtpa.policies.observations import Normalizer, flatten_batch
from torchtpa.policies.spaces import put_together, read_observations
from torchtpa.policies.traces import Traces
from torchtpa.utils.errors import InputError


class BasePolicy(nn.Module):
    """A network with its observation statistics and spaces. `Policy` adds saving and export."""

    def __init__(
        self,
        agent: Agent,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.observation_space, self.action_space = observation_space, action_space
        self.decoder = ActionDecoder(action_space)
        inputs, outputs = spaces.flatdim(observation_space), sum(self.decoder.widths)
        self.traces = Traces(inputs, spaces.flatdim(action_space)) if agent.memory else None
        if self.traces is not None:
            inputs = self.traces.inputs
            observation_space = spaces.Box(-np.inf, np.inf, (inputs,))
        self.normalizer = Normalizer(inputs)
        self.network = agent.build(observation_space, outputs, seed)
        self.agent = agent.export()
        self.convention = calling.discover(self.network, inputs, outputs)
        if self.traces is not None and self.is_recurrent:
            raise InputError("A recurrent network has a state of its own. Leave --memory out.")
        self.masked = False  # whether it learnt under action masks
        self.ignores_masks = False  # whether it was told to pay no heed to them
        self.task: dict[str, Any] = {}  # the settings that open what it was trained on
        self.withheld: list[str] = []  # the task's other settings, which its file does not hold
        self.folder: Path | None = None  # the folder that it was loaded from
        self._state: calling.State | None = None
        self.eval()

    def reset(self, ended: Any = None) -> None:
        """Forget the last episode, or after acting on batches, those of the rows that `ended`."""
        if ended is None or not self._state:
            self._state = None
            return
        rows = torch.as_tensor(ended, dtype=torch.bool, device=self._state[0].device)
        for part, first in zip(self._state, self._first_state(), strict=True):
            part[rows] = first

    @torch.no_grad()
    def act(self, observation: Any, mask: Any = ...) -> Any:
        """Return the action for one raw observation, or the actions for a batch of them.

        `mask` says which discrete actions are legal, as `info["action_mask"]` does, and None allows
        them all. A policy that was trained under masks needs one or the other.

        Raises:
            InputError: if the observation holds NaN or infinity, or a mask is missing.
        """
        flat, batch = read_observations(self.observation_space, observation)
        if not np.isfinite(flat).all():
            raise InputError(
                "The observation holds NaN or infinity, so no action can be trusted. Check the "
                "sensor, and replace such readings before you call act()."
            )
        if mask is ... and self.masked:
            raise InputError(
                'This policy was trained on legal actions alone. Pass mask=info["action_mask"], or '
                "mask=None where every action is legal."
            )
        mask = None if mask is ... or mask is None else self.decoder.read_mask(mask, batch)
        state = self._state or (self.initial_state(len(flat)) if self.has_state else [])
        if state and len(state[0]) != len(flat):
            raise InputError("The number of observations has changed. Call reset() first.")
        inputs = self.raw_inputs(torch.from_numpy(flat), state)
        y, own = self._outputs(self.normalizer.forward(inputs), state if self.is_recurrent else [])
        actions = self.decoder.for_env(y, mask)
        if self.traces is not None:
            done = np.array([spaces.flatten(self.action_space, one) for one in actions], float)
            self._state = [self.traces.after(inputs, torch.from_numpy(done))]
        elif own:
            self._state = own
        if not batch:
            return actions[0]
        table: Any = create_empty_array(self.action_space, len(flat))
        return concatenate(self.action_space, actions, table)

    @property
    def has_state(self) -> bool:
        """Whether an action depends on earlier steps of the episode."""
        return self.traces is not None or self.is_recurrent

    @property
    def is_recurrent(self) -> bool:
        """Whether the network has a state of its own."""
        return self.convention.structure is not None

    def with_hidden(self, sizes: Sequence[int], seed: int = 0) -> Self:
        """Return a new policy for the same task, with an MLP as its network."""
        agent = replace(Agent(**self.agent), source="mlp", hidden=sizes)
        policy = type(self)(agent, self.observation_space, self.action_space, seed)
        policy.masked, policy.ignores_masks = self.masked, self.ignores_masks
        policy.task = self.task
        return policy

    def initial_state(self, batch: int) -> calling.State:
        """Return the state with which `batch` episodes start: the traces, or the network's own."""
        return [part.expand(batch, *part.shape).clone() for part in self._first_state()]

    def network_state(self, batch: int) -> calling.State:
        """Return the network's own part of that, which is empty unless it is recurrent."""
        return self.initial_state(batch) if self.is_recurrent else []

    def raw_inputs(self, flat: torch.Tensor, state: calling.State) -> torch.Tensor:
        """Return the network's inputs before normalising: flat observations, and any traces."""
        return flat if self.traces is None else self.traces.read(flat, state[0])

    def forward(
        self, observations: Any, state: calling.State | None = None, mask: Any = None
    ) -> Any:
        """Map a batch of raw observations, as tensors, to a batch of actions.

        Dict and Tuple spaces go in and out as dicts and tuples of tensors. A policy with memory
        also takes `state`, and returns (actions, state). An exported file cannot raise, so for an
        observation with NaN or infinity the action is NaN, or else its type's lowest integer.
        """
        flat = flatten_batch(self.observation_space, observations)
        state = self.initial_state(flat.shape[0]) if state is None else state
        inputs, own = self.raw_inputs(flat, state), state if self.is_recurrent else []
        y, state = self.convention.call_on_batch(self.network, self.normalizer(inputs), own)
        parts, is_sound = self.decoder(y, mask), flat.isfinite().all(1)
        if self.traces is not None:
            done = flatten_batch(self.action_space, put_together(self.action_space, iter(parts)))
            state = [self.traces.after(inputs, done)]
        actions = put_together(self.action_space, (_unless_unsound(a, is_sound) for a in parts))
        return (actions, state) if state else actions

    def _outputs(self, x: torch.Tensor, state: calling.State) -> tuple[torch.Tensor, calling.State]:
        if self.agent["source"] in PRESETS and not state:
            return self.network(x), []
        if self.agent["source"] in PRESETS:
            return self.convention.call_on_batch(self.network, x, state)
        # A user's network has only promised to take one observation.
        rows = [
            self.convention.call(self.network, x[row], [part[row] for part in state])
            for row in range(len(x))
        ]
        ys, states = zip(*rows, strict=True)
        return torch.stack(ys), [torch.stack(parts) for parts in zip(*states, strict=True)]

    def _first_state(self) -> calling.State:
        if self.traces is not None:
            return [self.traces.first_state(1, self.normalizer.shift)[0]]
        with torch.device("cpu"):  # A user's `torch.zeros(size)` must land on the CPU.
            state = calling.initial_state(self.network)
        return [part.to(self.normalizer.shift.device) for part in state]


def _unless_unsound(actions: torch.Tensor, is_sound: torch.Tensor) -> torch.Tensor:
    mark = math.nan if actions.is_floating_point() else torch.iinfo(actions.dtype).min
    flags = is_sound.reshape(-1, *[1] * (actions.ndim - 1))
    wide = actions if actions.is_floating_point() else actions.long()  # ONNX selects no bytes.
    return wide.masked_fill(~flags, mark).to(actions.dtype)
