"""Keep a policy's traces for each row of a batched environment, as if they were observed."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor
from torch.utils._pytree import tree_map

from torchtpa.policies.observations import flatten_batch
from torchtpa.policies.policy import Policy
from torchtpa.policies.traces import Traces
from torchtpa.tasks.batched_env import Array, BatchedEnv


class Remembering:
    """A `BatchedEnv` whose observations are the inputs of a policy with memory.

    So both searches, the statistics and the value baseline treat the traces as any other input.
    """

    inputs: Tensor  # each row's, as last shown

    def __init__(self, envs: BatchedEnv, policy: Policy, is_team: bool) -> None:
        assert policy.traces is not None
        self.envs, self.action_space, self.is_team = envs, policy.action_space, is_team
        self.traces = Traces(policy.traces.observed, policy.traces.acted)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.envs, name)

    def reset(self, seeds: np.ndarray) -> Array:
        observations = self.envs.reset(seeds)
        self.on_host = not isinstance(observations, Tensor)
        seen = _as_tensor(observations)
        self.traces.to(seen.device)
        self.has_ended = seen.new_zeros(len(seen), dtype=torch.bool)
        # In a team, each agent has traces of its own, which wait here while another acts.
        self.waiting: list[dict[Any, Tensor]] = [{} for _ in range(len(seen) * self.is_team)]
        return self._shown(self._first_inputs(seen))

    def reset_rows(self, rows: np.ndarray, seeds: np.ndarray) -> Array:
        fresh = self._first_inputs(_as_tensor(self.envs.reset_rows(rows, seeds)))
        self.inputs = self.inputs.clone()
        self.inputs[rows.tolist()] = fresh.to(self.inputs)
        for row in rows.tolist() if self.is_team else ():
            self.waiting[row] = {}
        return fresh.numpy() if self.on_host else fresh

    def step(self, actions: Any) -> tuple[Array, Array, Array]:
        state = self.traces.after(self.inputs, self._flat(actions))
        acting = self.envs.agents_in_turn() if self.is_team else []
        observations, rewards, ended = self.envs.step(actions)
        for row, agent in enumerate(self.envs.agents_in_turn() if self.is_team else ()):
            self.waiting[row][acting[row]] = state[row].clone()
            state[row] = self.waiting[row].get(agent, 0)
        if self.envs.resets_itself:
            now = _as_tensor(ended) != 0
            is_new = self.has_ended if self.envs.spends_a_step_on_reset else now
            state, self.has_ended = state.masked_fill(is_new[:, None], 0), now
        return self._shown(self.traces.read(_as_tensor(observations), state)), rewards, ended

    def keep(self, rows: np.ndarray) -> None:
        self.envs.keep(rows)
        self.inputs = self.inputs[rows.tolist()]
        self.waiting = [self.waiting[row] for row in rows.tolist()] if self.is_team else []

    def _first_inputs(self, observations: Tensor) -> Tensor:
        state = self.traces.first_state(len(observations), observations)
        return self.traces.read(observations, state)

    def _shown(self, inputs: Tensor) -> Array:
        self.inputs = inputs
        return inputs.numpy() if self.on_host else inputs

    def _flat(self, actions: Any) -> Tensor:
        space = self.action_space
        if self.envs.takes_single_actions and not isinstance(actions, np.ndarray):
            # A row whose action is None is not stepped, and is reset before it is used.
            idle: Any = np.zeros(self.traces.acted)
            rows = [idle if action is None else spaces.flatten(space, action) for action in actions]
            return torch.from_numpy(np.array(rows, np.float64))
        return flatten_batch(space, tree_map(_as_tensor, actions))


def _as_tensor(values: Array) -> Tensor:
    return values if isinstance(values, Tensor) else torch.from_numpy(values)
