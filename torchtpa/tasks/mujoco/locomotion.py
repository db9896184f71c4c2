"""The tasks that reward moving forward, and the humanoid that must get up."""

from typing import Any

import numpy as np

from torchtpa.tasks.mujoco.base import BatchedMujoco, Columns, between, clip, squares


class Locomotion(BatchedMujoco):
    axes = 1  # The root moves along this many axes, which come first in qpos.

    def position(self, d: Any) -> np.ndarray | None:
        return d.qpos[:, : self.axes].copy()

    def observe(self, d: Any) -> np.ndarray:
        hidden = self.axes * self.env._exclude_current_positions_from_observation
        return np.concatenate((d.qpos[:, hidden:], *self.senses(d)), axis=1)

    def senses(self, d: Any) -> list[np.ndarray]:
        """Return what follows the positions in an observation."""
        return [d.qvel]

    def reward_terms(self, d: Any, actions: np.ndarray) -> Columns:
        terms = {"reward_forward": self.env._forward_reward_weight * self.velocity[:, 0]}
        if self.alive is not None:
            terms["reward_survive"] = self.alive * self.env._healthy_reward
        terms["reward_ctrl"] = -self.env._ctrl_cost_weight * squares(actions)
        return terms

    def more_info(self, d: Any) -> Columns:
        info = {"x_position": d.qpos[:, 0], "x_velocity": self.velocity[:, 0]}
        if self.axes == 2:
            info |= {"y_position": d.qpos[:, 1], "y_velocity": self.velocity[:, 1]}
            info["distance_from_origin"] = np.sqrt(squares(d.qpos[:, :2]))
        return info


class HalfCheetah(Locomotion):
    pass


class Swimmer(Locomotion):
    axes = 2


class Walker2d(Locomotion):
    def senses(self, d: Any) -> list[np.ndarray]:
        return [clip(d.qvel, -10.0, 10.0)]

    def healthy(self, d: Any) -> np.ndarray:
        upright = between(d.qpos[:, 2], self.env._healthy_angle_range)
        return upright & between(d.qpos[:, 1], self.env._healthy_z_range)

    def more_info(self, d: Any) -> Columns:
        return super().more_info(d) | {
            "z_distance_from_origin": d.qpos[:, 1] - self.env.init_qpos[1]
        }


class Hopper(Walker2d):
    def healthy(self, d: Any) -> np.ndarray:
        state = np.concatenate((d.qpos[:, 2:], d.qvel), axis=1)
        return super().healthy(d) & between(state, self.env._healthy_state_range).all(1)


class Ant(Locomotion):
    axes, derived = 2, ("xpos", "cfrc_ext")

    def __init__(self, env: Any, threads: int) -> None:
        super().__init__(env, threads)
        self.body = env.model.body(env._main_body).id

    def position(self, d: Any) -> np.ndarray:
        return d.xpos[:, self.body, :2].copy()

    def healthy(self, d: Any) -> np.ndarray:
        (low, high), height = self.env._healthy_z_range, d.qpos[:, 2]
        # A state that is not finite ends any episode, so that needs no test here.
        return (low <= height) & (height <= high)

    def senses(self, d: Any) -> list[np.ndarray]:
        if not self.env._include_cfrc_ext_in_observation:
            return [d.qvel]
        return [d.qvel, _but_the_world(clip(d.cfrc_ext, *self.env._contact_force_range))]

    def reward_terms(self, d: Any, actions: np.ndarray) -> Columns:
        contact = squares(clip(d.cfrc_ext, *self.env._contact_force_range))
        return super().reward_terms(d, actions) | {
            "reward_contact": -self.env._contact_cost_weight * contact
        }


class Humanoid(Locomotion):
    axes = 2
    derived = ("xipos", "cinert", "cvel", "qfrc_actuator", "cfrc_ext", "ten_length", "ten_velocity")

    def position(self, d: Any) -> np.ndarray | None:
        mass = self.env.model.body_mass
        return np.einsum("b,rbj->rj", mass, d.xipos[:, :, :2]) / mass.sum()

    def healthy(self, d: Any) -> np.ndarray | None:
        return between(d.qpos[:, 2], self.env._healthy_z_range)

    def senses(self, d: Any) -> list[np.ndarray]:
        optional = {
            "cinert": _but_the_world(d.cinert),
            "cvel": _but_the_world(d.cvel),
            "qfrc_actuator": d.qfrc_actuator[:, 6:],
            "cfrc_ext": _but_the_world(d.cfrc_ext),
        }
        wanted = (n for n in optional if getattr(self.env, f"_include_{n}_in_observation") is True)
        return [d.qvel, *(optional[name] for name in wanted)]

    def reward_terms(self, d: Any, actions: np.ndarray) -> Columns:
        cost = self.env._contact_cost_weight * squares(d.cfrc_ext)
        return super().reward_terms(d, d.ctrl) | {
            "reward_contact": -clip(cost, *self.env._contact_cost_range)
        }

    def more_info(self, d: Any) -> Columns:
        return super().more_info(d) | _tendons(d)


class HumanoidStandup(Humanoid):
    def position(self, d: Any) -> None:
        return None

    def healthy(self, d: Any) -> None:
        return None

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        observations, rewards, ended = super().step(actions)
        return observations, rewards + 1, ended  # Each step earns a point, which `info` leaves out.

    def reward_terms(self, d: Any, actions: np.ndarray) -> Columns:
        e = self.env
        return {
            "reward_linup": d.qpos[:, 2] / e.model.opt.timestep,
            "reward_quadctrl": -e._ctrl_cost_weight * squares(d.ctrl),
            "reward_impact": -clip(
                e._impact_cost_weight * squares(d.cfrc_ext), *e._impact_cost_range
            ),
        }

    def more_info(self, d: Any) -> Columns:
        place = {"x_position": d.qpos[:, 0], "y_position": d.qpos[:, 1]}
        return (
            place | {"z_distance_from_origin": d.qpos[:, 2] - self.env.init_qpos[2]} | _tendons(d)
        )


def _but_the_world(of_bodies: np.ndarray) -> np.ndarray:
    return of_bodies[:, 1:].reshape(len(of_bodies), -1)


def _tendons(d: Any) -> Columns:
    return {"tendon_length": d.ten_length, "tendon_velocity": d.ten_velocity}
