"""What step-size control contributes: each rule from the default σ₀, and from one far off it.

Linear policies with discrete actions are left out: from zero, they behave the same for every σ₀.
"""

import measuring  # isort: skip

import itertools
from typing import Any

from bench_tasks import BUDGETS, seeds, whole_budget
from measuring import Row
from searching import open_search

RULES: dict[str, dict[str, Any]] = {
    "level TPA": {},
    "2008 TPA": {"step_size": "tpa", "alpha": 0.5},
    "CSA": {"step_size": "csa"},
    "fixed σ": {"step_size": "fixed"},
}
# Each task has the network for which it needs a step size.
TASKS: dict[str, dict[str, Any]] = {
    "MountainCarContinuous-v0": {"agent": "linear"},
    "MountainCar-v0": {"agent": "mlp"},
    "Pendulum-v1": {"agent": "mlp"},
}
FACTORS = {"÷ 30": 1 / 30, "× 1": 1, "× 10": 10}


def from_sigma(env: str, rule: str, factor: str, seed: int) -> Row:
    settings = {"fitness": "episode", **TASKS[env], **RULES[rule]}
    with open_search(env, **settings) as setup:
        sigma = FACTORS[factor] * (setup.settings.sigma or 0)
    result = whole_budget(env, seed, BUDGETS[env][0], no_preset=True, sigma=sigma, **settings)
    return {"return": result.eval_return}


if __name__ == "__main__":
    processes = measuring.jobs_parser(__doc__).parse_args().processes
    cases = itertools.product(seeds(5), TASKS, RULES, FACTORS)
    jobs = [{"env": e, "rule": r, "factor": f, "seed": s} for s, e, r, f in cases]
    measuring.run_jobs("study", jobs, from_sigma, processes)
