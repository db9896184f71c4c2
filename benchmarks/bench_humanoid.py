"""Humanoid with no setting but the budget, and how far its policies walk.

A run's folder is kept, so a larger --steps goes on from it. --film draws the median seed.
"""

import measuring  # isort: skip

import gymnasium as gym
import numpy as np
from bench_tasks import RUNS, as_row, episode, seeds, trained
from measuring import Row

import torchtpa

ENV = "Humanoid-v5"


def walk(seed: int, budget: int) -> Row:
    """The return alone cannot tell walking from standing, which earns 5 a step."""
    result = trained(ENV, seed, budget, RUNS / f"{ENV}-{seed}", no_preset=True)
    env, metres = gym.wrappers.RecordEpisodeStatistics(gym.make(ENV)), []
    for number in range(10):
        episode(result.policy.act, env, number)
        metres.append(env.get_wrapper_attr("data").qpos[0])
    return as_row(result) | {
        "length": float(np.mean(env.length_queue)),
        "metres": float(np.mean(metres)),
    }


def film(seed: int) -> None:
    """The first six seconds of an episode, small enough for the README."""
    view = {"width": 160, "height": 160, "camera_name": "track"}
    video = measuring.DOCS / "images" / "humanoid.gif"
    torchtpa.play(RUNS / f"{ENV}-{seed}", video=video, env_kwargs=view, max_episode_steps=400)


if __name__ == "__main__":
    parser = measuring.jobs_parser(__doc__)
    parser.add_argument("seeds", nargs="*", type=int, default=seeds(3))
    parser.add_argument("--steps", type=float, default=1e7)
    parser.add_argument("--film", action="store_true")
    flags = parser.parse_args()
    jobs = [{"seed": seed, "budget": int(flags.steps)} for seed in flags.seeds]
    measuring.run_jobs("humanoid", jobs, walk, flags.processes)
    if flags.film:
        rows = measuring.select(measuring.read_rows("humanoid"), budget=int(flags.steps))
        film(sorted(rows, key=lambda row: row["return"])[(len(rows) - 1) // 2]["seed"])
