"""The tasks that balance a pole on a cart."""

from typing import Any

import numpy as np

from torchtpa.tasks.mujoco.base import BatchedMujoco, Columns, clip


class InvertedPendulum(BatchedMujoco):
    def observe(self, d: Any) -> np.ndarray:
        return np.concatenate((d.qpos, d.qvel), axis=1)

    def healthy(self, d: Any) -> np.ndarray:
        return np.abs(d.qpos[:, 1]) <= 0.2

    def reward_terms(self, d: Any, actions: np.ndarray) -> Columns:
        return {"reward_survive": self.alive * 1.0}


class InvertedDoublePendulum(BatchedMujoco):
    derived = ("site_xpos", "qfrc_constraint")

    def observe(self, d: Any) -> np.ndarray:
        angles = d.qpos[:, 1:]
        rates = clip(np.concatenate((d.qvel, d.qfrc_constraint[:, :1]), axis=1), -10.0, 10.0)
        return np.concatenate((d.qpos[:, :1], np.sin(angles), np.cos(angles), rates), axis=1)

    def healthy(self, d: Any) -> np.ndarray:
        return d.site_xpos[:, 0, 2] > 1

    def reward_terms(self, d: Any, actions: np.ndarray) -> Columns:
        tip = d.site_xpos[:, 0]
        return {
            "reward_survive": self.env._healthy_reward * self.alive,
            "distance_penalty": -0.01 * tip[:, 0] ** 2 - (tip[:, 2] - 2) ** 2,
            "velocity_penalty": -0.001 * d.qvel[:, 1] ** 2 - 0.005 * d.qvel[:, 2] ** 2,
        }
