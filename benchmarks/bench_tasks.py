"""Returns on the standard tasks, with no setting but the budget.

Stop it at any time: finished runs are on file, and unfinished ones resume from runs/benchmark.
"""

import measuring  # isort: skip

import importlib
import shutil
import time
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np
from measuring import Row

import torchtpa

DOOR_KEY = "minigrid:MiniGrid-DoorKey-5x5-v0"
BREAKOUT, FETCH = "MinAtar/Breakout-v1", "gymnasium_robotics:FetchReach-v4"
BUDGETS = {  # training steps, and how many seeds; the cheapest tasks first
    "Acrobot-v1": (300_000, 5),
    "MountainCar-v0": (500_000, 5),
    "MountainCarContinuous-v0": (300_000, 5),
    "Pendulum-v1": (2_000_000, 5),
    "FrozenLake-v1": (500_000, 5),
    "LunarLander-v3": (300_000, 5),
    "LunarLanderContinuous-v3": (300_000, 5),
    BREAKOUT: (1_000_000, 5),
    DOOR_KEY: (500_000, 5),
    "mpe2.simple_spread_v4:parallel_env": (500_000, 3),
    "shimmy:dm_control/finger-spin-v0": (300_000, 5),
    "shimmy:dm_control/reacher-easy-v0": (300_000, 5),
    "shimmy:dm_control/cheetah-run-v0": (300_000, 5),
    "shimmy:dm_control/cartpole-swingup-v0": (300_000, 5),
    FETCH: (500_000, 5),
    "Reacher-v5": (1_000_000, 5),
    "InvertedDoublePendulum-v5": (500_000, 5),
    "Swimmer-v5": (500_000, 5),
    "HalfCheetah-v5": (1_000_000, 5),
    "Hopper-v5": (1_000_000, 5),
    "Walker2d-v5": (1_000_000, 5),
    "BipedalWalker-v3": (1_000_000, 5),
    "Ant-v5": (2_000_000, 3),
    "Humanoid-v5": (2_000_000, 3),
}
# The defaults were tuned on seeds from 100 up, and some below 20 were seen meanwhile.
FIRST_SEED = 20
RUNS = Path("runs", "benchmark")


def seeds(count: int) -> range:
    return range(FIRST_SEED, FIRST_SEED + count)


def trained(env: str, seed: int, steps: int, folder: Path, **settings: Any) -> torchtpa.TrainResult:
    """Train, or resume from `folder`, until the end of the generation that crosses the budget."""
    if env.startswith("MinAtar") and env not in gym.registry:
        importlib.import_module("minatar.gym").register_envs()
    if env == BREAKOUT:
        settings["agent"] = "conv"
    if env == FETCH:
        _mend_joint_types()
    if env == DOOR_KEY:  # its observations hold text, which no policy here takes
        settings["wrappers"] = ["minigrid.wrappers:ImgObsWrapper"]
    settings |= {"resume" if (folder / "checkpoint.pt").exists() else "out": folder}
    result = torchtpa.train(env, seed=seed, max_steps=steps, target="inf", quiet=True, **settings)
    if result.stop_reason == "interrupted":
        raise KeyboardInterrupt
    return result


def _mend_joint_types() -> None:
    """Give Gymnasium-Robotics 1.4 the integer joint types that MuJoCo 4.2 has made enums."""
    utils: Any = importlib.import_module("gymnasium_robotics.utils.mujoco_utils")
    mujoco = importlib.import_module("mujoco")
    joints = SimpleNamespace(
        **{name: int(kind) for name, kind in mujoco.mjtJoint.__members__.items()}
    )
    utils.mujoco = SimpleNamespace(**vars(mujoco) | {"mjtJoint": joints})


def timed(env: str, seed: int) -> Row:
    """Train one seed, and time it by the processor's clock, to which other work does not add."""
    began, steps = time.process_time(), BUDGETS[env][0]
    folder = RUNS / f"{env}-{seed}"
    resumed = folder.exists()
    result = trained(env, seed, steps, folder, no_preset=True)
    shutil.rmtree(folder)
    seconds = result.seconds if resumed else time.process_time() - began
    row = {"return": result.eval_return, "successes": result.success_rate}
    return row | {"steps": result.env_steps, "seconds": seconds}


def cartpole(seed: int) -> Row:
    """Train until CartPole's threshold, and score the saved policy in a plain Gymnasium loop."""
    folder = RUNS / f"CartPole-{seed}"
    shutil.rmtree(folder, ignore_errors=True)
    result = torchtpa.train("CartPole-v1", seed=seed, out=folder, quiet=True)
    policy, env = torchtpa.load_policy(folder), gym.make("CartPole-v1")
    shutil.rmtree(folder)
    plain = float(np.mean([episode(policy.act, env, number) for number in range(20)]))
    return {"steps": result.env_steps, "solved": result.solved, "plain_loop": plain}


def episode(act: Any, env: gym.Env, seed: int) -> float:
    observation, _ = env.reset(seed=seed)
    total, terminated, truncated = 0.0, False, False
    while not (terminated or truncated):
        observation, reward, terminated, truncated, _ = env.step(act(observation))
        total += float(reward)
    return total


if __name__ == "__main__":
    parser = measuring.jobs_parser(__doc__)
    parser.add_argument("table", choices=("tasks", "cartpole"))
    parser.add_argument("envs", nargs="*", help="only these tasks")
    parser.add_argument("--seeds", type=int, default=5, help="at most so many of each task")
    flags = parser.parse_args()
    if flags.table == "tasks":
        jobs: list[Row] = [
            {"env": e, "seed": s}
            for e in flags.envs or BUDGETS
            for s in seeds(min(BUDGETS[e][1], flags.seeds))
        ]
        measuring.run_jobs("tasks", jobs, timed, flags.processes)
    else:
        jobs = [{"seed": seed} for seed in seeds(90)]
        measuring.run_jobs("cartpole", jobs, cartpole, flags.processes)
