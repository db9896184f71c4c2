"""Switch off the trial of a hidden layer, on the tasks where it comes into play.

These runs decide what stays in the trainer, so their seeds are among those for tuning.
"""

import measuring  # isort: skip

import itertools
from typing import Any

from bench_tasks import whole_budget
from measuring import Row

ALL_IN = "nothing"
WITHOUT: dict[str, dict[str, Any]] = {
    ALL_IN: {},
    "a hidden layer": {"rival_hidden": 0},
}
TASKS = {"Acrobot-v1": 300_000, "MountainCar-v0": 500_000, "MountainCarContinuous-v0": 300_000}


def without(env: str, decision: str, seed: int) -> Row:
    settings = {"eval_episodes": 30, **WITHOUT[decision]}
    result = whole_budget(env, seed, TASKS[env], no_preset=True, **settings)
    return {"return": result.eval_return}


if __name__ == "__main__":
    cases = itertools.product(TASKS, range(100, 105), WITHOUT)
    jobs = [{"env": env, "decision": decision, "seed": seed} for env, seed, decision in cases]
    processes = measuring.jobs_parser(__doc__).parse_args().processes
    measuring.run_jobs("ablations", jobs, without, processes)
