"""What step-size control contributes: each rule from the default σ₀, and from one far off it.

Linear policies with discrete actions are left out: from zero, they behave the same for every σ₀.
"""

import measuring  # isort: skip

import itertools
from typing import Any

from bench_tasks import BUDGETS, seeds, whole_budget
from measuring import Row
from searching import open_search

ALONE = {"rival_sigma": 0}  # the rule is not helped by a second search from the default σ₀
RULES: dict[str, dict[str, Any]] = {
    "level TPA": ALONE,
    "2008 TPA": {"step_size": "tpa", "alpha": 0.5, **ALONE},
    "CSA": {"step_size": "csa", **ALONE},
    "fixed σ": {"step_size": "fixed", **ALONE},
}
# For every rule, with the network for which the task needs a step size; and for the default alone.
EVERY_RULE: dict[str, dict[str, Any]] = {
    "MountainCarContinuous-v0": {"agent": "linear"},
    "MountainCar-v0": {"agent": "mlp"},
    "Pendulum-v1": {"agent": "mlp"},
}
DEFAULT_ALONE = (
    "MountainCarContinuous-v0",
    "Reacher-v5",
    "InvertedDoublePendulum-v5",
    "Swimmer-v5",
)
FACTORS = {"÷ 30": 1 / 30, "× 1": 1, "× 10": 10}


def from_sigma(env: str, factor: str, seed: int, **settings: Any) -> Row:
    settings["fitness"] = "episode"
    with open_search(env, **settings) as setup:
        sigma = FACTORS[factor] * setup.config.episodes.sigma
    result = whole_budget(env, seed, BUDGETS[env][0], no_preset=True, sigma=sigma, **settings)
    return {"return": result.eval_return}


def with_rule(env: str, rule: str, factor: str, seed: int) -> Row:
    return from_sigma(env, factor, seed, **EVERY_RULE[env], **RULES[rule])


if __name__ == "__main__":
    parser = measuring.jobs_parser(__doc__)
    parser.add_argument("table", choices=("study", "recovery"))
    flags = parser.parse_args()
    if flags.table == "study":
        cases = itertools.product(seeds(5), EVERY_RULE, RULES, FACTORS)
        jobs = [{"env": e, "rule": r, "factor": f, "seed": s} for s, e, r, f in cases]
        measuring.run_jobs("study", jobs, with_rule, flags.processes)
    else:
        starts = itertools.product(seeds(3), DEFAULT_ALONE, FACTORS)
        jobs = [{"env": e, "factor": f, "seed": s} for s, e, f in starts]
        measuring.run_jobs("recovery", jobs, from_sigma, flags.processes)
