"""A user's own physics in torch."""

from collections.abc import Sequence
from typing import Any, Protocol

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from torchtpa.policies.observations import flatten_batch
from torchtpa.tasks.batched_env import BatchedEnv
from torchtpa.utils.errors import InputError


class TensorEnv(Protocol):
    """What `--tensor-env` makes. Finished episodes go on being stepped, and are ignored."""

    def reset(self, seeds: Sequence[int], device: torch.device) -> Tensor:
        """Return one row of state for each seed, which alone decides it."""

    def observe(self, state: Tensor) -> Any:
        """Return observations, (episodes, ...), as the Gymnasium environment gives them."""

    def step(self, state: Tensor, action: Any) -> tuple[Tensor, Tensor, Tensor]:
        """Return the next state, the rewards (episodes,), and which episodes have terminated."""


class TensorAdapter(BatchedEnv):
    """A user's `TensorEnv` as a `BatchedEnv`."""

    drops_rows = False

    def __init__(self, env: TensorEnv, observation_space: gym.Space, device: torch.device) -> None:
        missing = [name for name in ("reset", "observe", "step") if not hasattr(env, name)]
        if missing:
            raise InputError(
                f"A tensor environment needs {' and '.join(missing)}: see docs/how-to/scale.md."
            )
        self.env, self.space, self.device = env, observation_space, device

    @torch.inference_mode()
    def reset(self, seeds: np.ndarray) -> Tensor:
        distinct, of_row = np.unique(seeds, return_inverse=True)
        starts = self.env.reset(distinct.tolist(), self.device)
        self.state = starts[torch.tensor(of_row, device=self.device)]
        return self._observe()

    @torch.inference_mode()
    def reset_rows(self, rows: np.ndarray, seeds: np.ndarray) -> Tensor:
        self.state[rows.tolist()] = self.env.reset(seeds.tolist(), self.device)
        return self._observe()[rows.tolist()]

    @torch.inference_mode()
    def step(self, actions: Any) -> tuple[Tensor, Tensor, Tensor]:
        self.state, rewards, ended = self.env.step(self.state, actions)
        # These are copies, because a CUDA graph writes each step's results into the same memory.
        return self._observe(), rewards.clone(), ended.clone()

    def _observe(self) -> Tensor:
        # A copy, because an environment may update its state in place.
        return flatten_batch(self.space, self.env.observe(self.state))
