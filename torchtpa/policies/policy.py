"""A whole policy: raw observations in, actions for the environment out."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import nn

from torchtpa.policies import calling
from torchtpa.policies.actions import ActionDecoder
from torchtpa.policies.agents import Agent
from torchtpa.policies.observations import Normalizer, flatten_batch
from torchtpa.policies.spaces import put_together


class Policy(nn.Module):
    """A network with its observation statistics and spaces, from `train` or `load_policy`.

    Call `reset()` at the start of an episode and `act(observation)` at each step.
    """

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
        self.normalizer = Normalizer(inputs)
        self.network = agent.build(observation_space, outputs, seed)
        self.agent = agent.export()
        self.convention = calling.discover(self.network, inputs, outputs)
        self._state: calling.State | None = None
        self.eval()

    def reset(self) -> None:
        """Forget the last episode."""
        self._state = None

    @torch.no_grad()
    def act(self, observation: Any) -> Any:
        """The action for one raw observation, ready for `env.step`."""
        shift = self.normalizer.shift
        flat = np.asarray(spaces.flatten(self.observation_space, observation))
        if flat.shape != shift.shape:
            raise ValueError(
                f"act() takes one observation from {self.observation_space}, of {len(shift)} "
                f"numbers, but got {flat.size}. For a batch, call the policy itself."
            )
        x = self.normalizer(torch.tensor(flat, dtype=shift.dtype, device=shift.device))
        state = self._first_state() if self._state is None else self._state
        y, self._state = self.convention.call(self.network, x, state)
        return self.decoder.for_env(y[None])[0]

    def initial_state(self, batch: int) -> calling.State:
        """The recurrent state with which `batch` episodes start; empty without memory."""
        return [part.expand(batch, *part.shape).clone() for part in self._first_state()]

    def forward(self, observations: Any, state: calling.State | None = None) -> Any:
        """A batch of raw observations, as tensors, to a batch of actions.

        Dict and Tuple spaces go in and out as dicts and tuples of tensors. A recurrent policy
        also takes `state`, and returns (actions, state).
        """
        x = self.normalizer(flatten_batch(self.observation_space, observations))
        state = self.initial_state(x.shape[0]) if state is None else state
        y, state = self.convention.call_on_batch(self.network, x, state)
        actions = put_together(self.action_space, iter(self.decoder(y)))
        return (actions, state) if state else actions

    def _first_state(self) -> calling.State:
        with torch.device("cpu"):  # where a user's `torch.zeros(size)` lands
            state = calling.initial_state(self.network)
        return [part.to(self.normalizer.shift.device) for part in state]
