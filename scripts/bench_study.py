"""What step-size control contributes: five rules from a good σ₀, and from one 100 times off.

The tasks are ones where the weights' scale matters. A linear policy that starts at zero and
takes an argmax behaves the same for every σ₀.
"""

import measuring  # isort: skip

import itertools
import math
import statistics
from collections.abc import Iterable
from typing import Any

from measuring import Row
from searching import advance, open_search

TENSOR_MLP = {"backend": "tensor", "agent": "mlp", "episodes": 2}
TASKS: dict[str, dict[str, Any]] = {
    "Pendulum-v1": {"max_steps": 1_500_000, "sigma": 1, "popsize": 24, **TENSOR_MLP},
    "MountainCar-v0": {"max_steps": 500_000, "sigma": 1, "hidden": 8, **TENSOR_MLP},
    "MountainCarContinuous-v0": {"max_steps": 250_000, "sigma": 1, "popsize": 8, "episodes": 1},
    "InvertedPendulum-v5": {"max_steps": 20_000, "sigma": 0.1, "popsize": 8, "episodes": 1},
}
RULES: dict[str, dict[str, Any]] = {
    "report's TPA": {"alpha": 0.5},
    "damped TPA": {"alpha": 0.1},
    "rank TPA": {"step_size": "tpa-rank"},
    "CSA": {"step_size": "csa"},
    "fixed σ": {"step_size": "fixed"},
}
FACTORS = (0.01, 1, 100)
POINTS = 6


def trace(env: str, rule: str, factor: float, seed: int) -> Row:
    """The search mean's return on fresh Gymnasium episodes, and log₁₀ σ, at even intervals."""
    good = TASKS[env]["sigma"]
    changes = {"sigma": factor * good, "sigma_limits": (1e-4 * good, 1e4 * good), "seed": seed}
    episodes = 3 if "Inverted" in env else 10  # whose returns hardly vary, and cost the most
    returns, sigmas = [], []
    with open_search(env, **TASKS[env] | RULES[rule] | changes, eval_episodes=episodes) as setup:
        search, judge = setup.search, setup.judge
        for point in range(1, POINTS + 1):
            while search.env_steps < point / POINTS * setup.settings.max_steps:
                advance(setup)
            returns.append(round(judge.report(search.contender).mean))
            sigmas.append(round(math.log10(search.es.sigma), 2))
    return {"returns": returns, "log_sigmas": sigmas}


def band(values: Iterable[float]) -> tuple[float, float, float]:
    """The median of ten, between the third lowest and third highest: an 89 % interval for it."""
    ordered = sorted(values)
    return ordered[2], statistics.median(ordered), ordered[-3]


if __name__ == "__main__":
    cases = itertools.product(range(10), TASKS, RULES, FACTORS)
    jobs = [{"env": e, "rule": r, "factor": f, "seed": s} for s, e, r, f in cases]
    measuring.run_jobs("study", jobs, trace, measuring.jobs_parser(__doc__).parse_args().processes)
