"""Take each of the trainer's decisions out in turn, on the tasks where it can come into play.

These runs decide what stays in the trainer, so their seeds are among those for tuning.
"""

import measuring  # isort: skip

from typing import Any
from unittest import mock

from bench_tasks import whole_budget
from measuring import Row

from torchtpa.training.heuristics import terminations

ALL_IN = "nothing"
WITHOUT: dict[str, dict[str, Any]] = {
    ALL_IN: {},
    "shorter episodes": {"horizon": "off"},
    "the cut after failures": {},  # which has no setting
    "more episodes": {"episodes": 1},
    "a hidden layer": {"rival_hidden": 0},
}
USUAL = ("shorter episodes", "more episodes", "a hidden layer")
TASKS = {  # steps, seeds, and what is taken out
    "Acrobot-v1": (300_000, 5, USUAL),
    "MountainCar-v0": (500_000, 5, USUAL),
    "MountainCarContinuous-v0": (300_000, 5, USUAL),
    "InvertedDoublePendulum-v5": (200_000, 5, (*USUAL[:2], "the cut after failures")),
    "Swimmer-v5": (200_000, 5, USUAL[:1]),
}


def without(env: str, decision: str, seed: int) -> Row:
    settings = {"eval_episodes": 30, **WITHOUT[decision]}
    rare = -1 if decision == "the cut after failures" else terminations.RARE
    with mock.patch.object(terminations, "RARE", rare):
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
