"""The tasks that move an arm to a goal, or balance a pole on a cart."""

from typing import Any

import numpy as np

from torchtpa.tasks.mujoco.base import BatchedMujoco, Columns, clip, squares


class Arm(BatchedMujoco):
    derived = ("xpos",)
    bodies: tuple[str, ...]

    def __init__(self, env: Any, threads: int) -> None:
        super().__init__(env, threads)
        self.ids = [env.model.body(name).id for name in self.bodies]

    def gap(self, d: Any, first: int) -> np.ndarray:
        """Return the vector to one of `bodies` from the next."""
        return d.xpos[:, self.ids[first]] - d.xpos[:, self.ids[first + 1]]

    def reward_terms(self, d: Any, actions: np.ndarray) -> Columns:
        to_goal = np.sqrt(squares(self.gap(d, -2)))
        return {
            "reward_dist": -self.env._reward_dist_weight * to_goal,
            "reward_ctrl": -self.env._reward_control_weight * squares(actions),
        }


class Reacher(Arm):
    bodies = ("fingertip", "target")

    def observe(self, d: Any) -> np.ndarray:
        angles = d.qpos[:, :2]
        parts = np.cos(angles), np.sin(angles), d.qpos[:, 2:], d.qvel[:, :2], self.gap(d, 0)[:, :2]
        return np.concatenate(parts, axis=1)


class Pusher(Arm):
    bodies = ("tips_arm", "object", "goal")

    def observe(self, d: Any) -> np.ndarray:
        places = (d.xpos[:, body] for body in self.ids)
        return np.concatenate((d.qpos[:, :7], d.qvel[:, :7], *places), axis=1)

    def reward_terms(self, d: Any, actions: np.ndarray) -> Columns:
        near = -self.env._reward_near_weight * np.sqrt(squares(self.gap(d, 0)))
        return super().reward_terms(d, actions) | {"reward_near": near}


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
