"""COCO's BBOB suite with IPOP restarts: how many targets each optimizer reaches in one budget."""

import measuring  # isort: skip

import itertools
import warnings

import cma
import cocoex
import numpy as np
from measuring import Row

import torchtpa

BUDGET = 5000  # evaluations for each dimension
TARGETS = 10 ** np.linspace(2, -8, 51)  # COCO's own, as distances to the optimal value
SOLVERS = ("pycma", "tpa-rank", "tpa")


class Finished(Exception):
    pass


def solve(solver: str, function: int, n: int, instance: int) -> Row:
    problem = cocoex.BareProblem("bbob", function, n, instance)
    optimum, evaluations = problem.best_value(), 0
    hits: list[int] = []  # the evaluations at which each target fell

    def f(x: np.ndarray) -> float:
        nonlocal evaluations
        evaluations += 1
        value = float(problem(x))
        while value - optimum <= TARGETS[len(hits)]:
            hits.append(evaluations)
            if len(hits) == len(TARGETS):
                raise Finished
        if evaluations == BUDGET * n:
            raise Finished
        return value

    seed = 1000 * function + instance
    start = np.random.default_rng(seed).uniform(-4, 4, n)
    try:
        with warnings.catch_warnings(action="ignore"):
            if solver == "pycma":
                cma.fmin2(f, start, 2.0, {"verbose": -9, "seed": seed}, restarts=30)
            else:
                torchtpa.minimize(f, start, 2.0, step_size=solver, restarts=30, seed=seed)
    except Finished:
        pass
    budgets = n * np.geomspace(10, BUDGET, 10).round()
    return {"reached": [sum(hit <= budget for hit in hits) for budget in budgets.tolist()]}


if __name__ == "__main__":
    parser = measuring.jobs_parser(__doc__)
    parser.add_argument("--instances", type=int, default=3)
    flags = parser.parse_args()
    cases = itertools.product(range(1, flags.instances + 1), (5, 20), range(1, 25), SOLVERS)
    jobs = [{"solver": s, "function": f, "n": n, "instance": i} for i, n, f, s in cases]
    measuring.run_jobs("bbob", jobs, solve, flags.processes)
