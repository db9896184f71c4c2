"""Take each of the trainer's decisions out in turn, on the tasks where it can come into play.

These runs decide what stays in the trainer, so their seeds are among those for tuning.
"""

import measuring  # isort: skip

from typing import Any

from bench_tasks import whole_budget
from measuring import Row

ALL_IN = "nothing"
WITHOUT: dict[str, dict[str, Any]] = {
    ALL_IN: {},
    "shorter episodes": {"horizon": "off"},
    "a hidden layer": {"rival_hidden": 0},
}
BOTH = ("shorter episodes", "a hidden layer")
TASKS = {  # steps, seeds, and what is taken out
    "Acrobot-v1": (300_000, 10, BOTH),
    "MountainCar-v0": (500_000, 10, BOTH),
    "MountainCarContinuous-v0": (300_000, 10, BOTH),
    "InvertedDoublePendulum-v5": (200_000, 10, BOTH[:1]),
    "Swimmer-v5": (200_000, 10, BOTH[:1]),
}


def without(env: str, decision: str, seed: int) -> Row:
    settings = {"eval_episodes": 30, **WITHOUT[decision]}
    result = whole_budget(env, seed, TASKS[env][0], no_preset=True, **settings)
    return {"return": result.eval_return}


if __name__ == "__main__":
    jobs = [
        {"env": env, "decision": decision, "seed": seed}
        for env, (_, seeds, decisions) in TASKS.items()
        for seed in range(100, 100 + seeds)
        for decision in (ALL_IN, *decisions)
    ]
    processes = measuring.jobs_parser(__doc__).parse_args().processes
    measuring.run_jobs("ablations", jobs, without, processes)
