"""Gymnasium's MuJoCo v5 tasks for whole batches: their own physics, and the rest in NumPy."""

from torchtpa.tasks.mujoco import arms, pendulums, runners
from torchtpa.tasks.mujoco.base import MujocoSims

TASKS: dict[str, type[MujocoSims]] = {  # by the module of Gymnasium's class
    "ant_v5": runners.Ant,
    "half_cheetah_v5": runners.HalfCheetah,
    "hopper_v5": runners.Hopper,
    "humanoid_v5": runners.Humanoid,
    "humanoidstandup_v5": runners.HumanoidStandup,
    "inverted_double_pendulum_v5": pendulums.InvertedDoublePendulum,
    "inverted_pendulum_v5": pendulums.InvertedPendulum,
    "pusher_v5": arms.Pusher,
    "reacher_v5": arms.Reacher,
    "swimmer_v5": runners.Swimmer,
    "walker2d_v5": runners.Walker2d,
}
