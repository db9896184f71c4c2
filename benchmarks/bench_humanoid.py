"""Long runs on Humanoid, and how far their policies get. It takes hours, and resumes if stopped."""

import measuring  # isort: skip

from typing import Any

import gymnasium as gym
import numpy as np
from bench_tasks import as_row, episode, whole_budget
from measuring import Row

ENV = "Humanoid-v5"
WIDER = {
    "no_preset": True,
    "alive_bonus": 0,
    "horizon": 200,
    "horizon_doubling": 15_000_000,
    "first_inputs": 270,
    "sigma": 0.03,
    "sigma_limits": (0.03, 0.045),
    "popsize": 200,
    "episodes": 1,
    "covariance": "diagonal",
}
RUNS: dict[str, tuple[int, int, dict[str, Any]]] = {  # seed, steps and settings
    "the preset": (1, 22_300_000, {}),
    "a wider σ": (0, 12_500_000, WIDER),
}


def long_run(name: str) -> Row:
    """The return alone cannot tell walking from standing, which is paid 5 a step."""
    seed, steps, settings = RUNS[name]
    result = whole_budget(ENV, seed, steps, **settings)
    env, metres = gym.wrappers.RecordEpisodeStatistics(gym.make(ENV)), []
    for number in range(10):
        episode(result.policy.act, env, number)
        metres.append(env.get_wrapper_attr("data").qpos[0])
    gait = {"length": float(np.mean(env.length_queue)), "metres": float(np.mean(metres))}
    return {"seed": seed} | as_row(result) | gait


if __name__ == "__main__":
    flags = measuring.jobs_parser(__doc__).parse_args()
    measuring.run_jobs("humanoid", [{"name": name} for name in RUNS], long_run, flags.processes)
