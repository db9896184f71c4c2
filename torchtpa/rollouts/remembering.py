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

    inputs: Array  # each row's, as last shown

    def __init__(self, envs: BatchedEnv, policy: Policy, is_team: bool) -> None:
        assert policy.traces is not None
        self.envs, self.action_space, self.is_team = envs, policy.action_space, is_team
        self.traces = Traces(policy.traces.observed, policy.traces.acted)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.envs, name)

    def reset(self, seeds: np.ndarray) -> Array:
        observations = self.envs.reset(seeds)
        if isinstance(observations, Tensor):
            self.traces.to(observations.device)
        self.last_ended: Array = None
        # In a team, each agent has traces of its own, which wait here while another acts.
        self.waiting: list[dict[Any, Array]] = [{} for _ in range(len(seeds) * self.is_team)]
        self.inputs = self._first_inputs(observations)
        return self.inputs

    def reset_rows(self, rows: np.ndarray, seeds: np.ndarray) -> Array:
        fresh = self._first_inputs(self.envs.reset_rows(rows, seeds))
        self.inputs = self.inputs + 0  # The caller has kept the last step's.
        self.inputs[rows.tolist()] = fresh
        for row in rows.tolist() if self.is_team else ():
            self.waiting[row] = {}
        return fresh

    def step(self, actions: Any) -> tuple[Array, Array, Array]:
        state = self.traces.after(self.inputs, self._flat(actions))
        acting = self.envs.agents_in_turn() if self.is_team else []
        observations, rewards, ended = self.envs.step(actions)
        for row, agent in enumerate(self.envs.agents_in_turn() if self.is_team else ()):
            self.waiting[row][acting[row]] = state[row].copy()
            state[row] = self.waiting[row].get(agent, 0)
        if self.envs.resets_itself:
            is_new = self.last_ended if self.envs.spends_a_step_on_reset else ended
            self.last_ended = ended
            if is_new is not None:
                state[is_new] = 0
        self.inputs = self.traces.read(observations, state)
        return self.inputs, rewards, ended

    def keep(self, rows: np.ndarray) -> None:
        self.envs.keep(rows)
        self.inputs = self.inputs[rows.tolist()]
        self.waiting = [self.waiting[row] for row in rows.tolist()] if self.is_team else []

    def _first_inputs(self, observations: Array) -> Array:
        state = self.traces.first_state(len(observations), observations)
        return self.traces.read(observations, state)

    def _flat(self, actions: Any) -> Array:
        space = self.action_space
        if isinstance(space, spaces.Box) and isinstance(actions, np.ndarray):
            return actions.reshape(len(actions), -1)
        if self.envs.takes_single_actions:
            # A row whose action is None is not stepped, and is reset before it is used.
            idle: Any = np.zeros(self.traces.acted)
            return np.array(
                [idle if one is None else spaces.flatten(space, one) for one in actions]
            )
        return flatten_batch(space, tree_map(_as_tensor, actions))


def _as_tensor(values: Array) -> Tensor:
    return values if isinstance(values, Tensor) else torch.from_numpy(values)
