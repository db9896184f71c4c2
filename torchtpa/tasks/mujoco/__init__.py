"""Gymnasium's MuJoCo v5 tasks for whole batches: their own physics, and the rest in NumPy."""

from torchtpa.tasks.mujoco import arms_and_poles, locomotion
from torchtpa.tasks.mujoco.base import BatchedMujoco

# The keys are the modules that hold Gymnasium's classes.
TASKS: dict[str, type[BatchedMujoco]] = {
    "ant_v5": locomotion.Ant,
    "half_cheetah_v5": locomotion.HalfCheetah,
    "hopper_v5": locomotion.Hopper,
    "humanoid_v5": locomotion.Humanoid,
    "humanoidstandup_v5": locomotion.HumanoidStandup,
    "inverted_double_pendulum_v5": arms_and_poles.InvertedDoublePendulum,
    "inverted_pendulum_v5": arms_and_poles.InvertedPendulum,
    "pusher_v5": arms_and_poles.Pusher,
    "reacher_v5": arms_and_poles.Reacher,
    "swimmer_v5": locomotion.Swimmer,
    "walker2d_v5": locomotion.Walker2d,
}
