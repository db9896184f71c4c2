"""A race with Stable-Baselines3's PPO: the seconds of one core until a policy earns a given return.

torchtpa has its defaults. PPO gets, for each task, whichever of a few settings is soonest on a
seed for tuning. The policies are scored at intervals on the same episodes, which is not timed.
"""

import measuring  # isort: skip

import math
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from measuring import Row
from suite import TASKS as SUITE
from suite import registered
from torch import nn

import torchtpa

TASKS = SUITE | dict([registered("Walker2d-v5", 0, 0, 0)])
# For each task: the return to reach, the seconds after which a run gives up, and PPO's discount.
GOALS = {
    "Pendulum-v1": (-250, 40, 0.95),
    "quadrotor": (-45, 60, 0.98),
    "LunarLander-v3": (200, 90, 0.999),
    "HalfCheetah-v5": (3000, 120, 0.98),
    "Hopper-v5": (2000, 120, 0.99),
    "Walker2d-v5": (2000, 120, 0.99),
}
# PPO has 16 environments under VecNormalize, 64 × 64 networks, batches of 256, and one of these.
RELU = {"activation_fn": nn.ReLU, "ortho_init": False, "log_std_init": -1.5}
SETTINGS: dict[str, dict[str, Any]] = {
    "A": {
        "n_steps": 128,
        "n_epochs": 8,
        "learning_rate": 5e-4,
        "policy_kwargs": {"log_std_init": -1},
    },
    "B": {
        "n_steps": 128,
        "n_epochs": 4,
        "learning_rate": 1e-3,
        "policy_kwargs": {"log_std_init": -0.5},
    },
    "C": {
        "n_steps": 64,
        "n_epochs": 6,
        "learning_rate": 1e-3,
        "policy_kwargs": {"log_std_init": -1},
    },
    "D": {"n_steps": 128, "n_epochs": 6, "learning_rate": 7e-4, "policy_kwargs": RELU},
}
OURS, TUNING_SEED = "torchtpa", 100
# A policy is first scored at this share of the limit, and then whenever the time has grown so much.
FIRST_SCORING, GROWTH = 1 / 40, 1.12
SCORED_STEPS = 4000  # A scoring plays about so many steps.


class Clock:
    """A run's seconds of training, with its curve of seconds, steps and returns."""

    def __init__(self, task: str) -> None:
        self.make, (self.goal, self.limit, _) = TASKS[task].make, GOALS[task]
        self.episodes = SCORED_STEPS // self.make().get_wrapper_attr("_max_episode_steps")
        self.curve: list[list[float]] = []
        self.began, self.due = time.process_time(), FIRST_SCORING * self.limit

    def is_over(self, steps: int, actor: Callable[[], Any]) -> bool:
        """Score the present policy if that is due. Tell whether the run has won or must give up."""
        seconds = time.process_time() - self.began
        if seconds < self.due:
            return False
        self.due = min(GROWTH * seconds, self.limit)
        score = torchtpa.evaluate(actor(), self.make, self.episodes, seed=len(self.curve))
        self.curve.append([seconds, steps, score.mean])
        self.began = time.process_time() - seconds
        return score.mean >= self.goal or seconds >= self.limit


def run_ours(task: str, seed: int, clock: Clock) -> None:
    def stops(progress: torchtpa.Progress) -> bool:
        return clock.is_over(progress.env_steps, lambda: progress.policy)

    with tempfile.TemporaryDirectory() as folder:
        endless: Any = {"max_steps": 10**8, "target": math.inf, "no_preset": True}
        torchtpa.train(clock.make, seed=seed, out=folder, quiet=True, callback=stops, **endless)


def run_ppo(task: str, seed: int, clock: Clock, settings: str) -> None:
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    clock.began, gamma = time.process_time(), GOALS[task][2]  # Imports are not timed.
    envs = VecNormalize(make_vec_env(clock.make, 16, seed), gamma=gamma)
    model = PPO("MlpPolicy", envs, seed=seed, gamma=gamma, batch_size=256, **SETTINGS[settings])

    def act(observation: np.ndarray) -> Any:
        return model.predict(envs.normalize_obs(observation), deterministic=True)[0]

    while not clock.is_over(model.num_timesteps, lambda: act):
        model.learn(1, reset_num_timesteps=False)


def race(task: str, solver: str, seed: int) -> Row:
    clock = Clock(task)
    if solver == OURS:
        run_ours(task, seed, clock)
    else:
        run_ppo(task, seed, clock, solver)
    return {"curve": clock.curve}


def seconds_to_goal(row: Row) -> float:
    seconds, _, reached = row["curve"][-1]
    return seconds if reached >= GOALS[row["task"]][0] else math.inf


def best_settings(task: str) -> str:
    """Return the settings that won on the seed for tuning, or else those that got furthest."""
    rows = measuring.select(measuring.read_rows("ppo"), task=task, seed=TUNING_SEED)
    best = min(rows, key=lambda row: (seconds_to_goal(row), -max(p[2] for p in row["curve"])))
    return best["solver"]


if __name__ == "__main__":
    parser = measuring.jobs_parser(__doc__)
    parser.add_argument("tasks", nargs="*", default=list(GOALS))
    flags = parser.parse_args()
    for task in flags.tasks:
        tuning = [{"task": task, "solver": name, "seed": TUNING_SEED} for name in SETTINGS]
        measuring.run_jobs("ppo", tuning, race, flags.processes)
        solvers = OURS, best_settings(task)
        jobs = [{"task": task, "solver": s, "seed": seed} for seed in (1, 2, 3) for s in solvers]
        measuring.run_jobs("ppo", jobs, race, flags.processes)
