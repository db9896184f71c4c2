"""COCO's suites, with restarts: how many targets torchtpa and pycma reach in one budget."""

import measuring  # isort: skip

import contextlib
import itertools
import tempfile
import warnings
from functools import partial
from typing import Any

import cma
import cocoex
import numpy as np
from measuring import COCO_BUDGETS, SURROGATE_BUDGETS, Row

import torchtpa

SUITES = {  # functions, dimensions, and instances; the defaults were tuned on others
    "bbob": (range(1, 25), (5, 10, 20), 3),
    "bbob-surrogate": (range(1, 25), (5, 10), 2),  # bbob again, with each solver's surrogate
    "bbob-mixint": (range(1, 25), (10, 20, 40), 1),
    # Each of the nine objectives twice, and each of the six numbers of constraints three times.
    "bbob-constrained": (
        [6 * k + (k + half) % 6 + 1 for k in range(9) for half in (0, 3)],
        (10, 20, 40),
        1,
    ),
}
BUDGETS = {  # evaluations ÷ n, at which targets are counted
    "bbob": COCO_BUDGETS,
    "bbob-surrogate": SURROGATE_BUDGETS,
    "bbob-mixint": COCO_BUDGETS[:-1],
    "bbob-constrained": COCO_BUDGETS[:-1],
}
TARGETS = 10 ** np.linspace(2, -8, 51)  # COCO's own, as distances to the optimal value
SOLVERS = ("pycma", "torchtpa")
RESTARTS = 20  # more than any budget allows


class Finished(Exception):
    pass


def solve(suite: str, solver: str, function: int, n: int, instance: int) -> Row:
    name = suite.removesuffix("-surrogate")
    problems = cocoex.Suite(name, f"instances: {instance}", f"dimensions: {n}")
    problem = problems.get_problem_by_function_dimension_instance(function, n, instance)
    optimum, evaluations = optimal_value(problem), 0
    hits: list[int] = []  # the evaluations at which each target fell

    def f(x: np.ndarray) -> float:
        nonlocal evaluations
        evaluations += 1
        value = float(problem(x))
        feasible = not problem.number_of_constraints or problem.constraint(x).max() <= 0
        while feasible and value - optimum <= TARGETS[len(hits)]:
            hits.append(evaluations)
            if len(hits) == len(TARGETS):
                raise Finished
        if evaluations == BUDGETS[suite][-1] * n:
            raise Finished
        return value

    with contextlib.suppress(Finished), warnings.catch_warnings(action="ignore"):
        solve_with = with_pycma if solver == "pycma" else ours
        solve_with(f, problem, 1000 * function + instance, surrogate=name != suite)
    return {"reached": [sum(hit <= n * budget for hit in hits) for budget in BUDGETS[suite]]}


def optimal_value(problem: Any) -> float:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        problem._best_parameter("print")  # COCO gives it away only as a file
        return float(problem(np.loadtxt("._bbob_problem_best_parameter.txt")))


def beginning(problem: Any, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the start, and a step size of a fifth of each variable's range."""
    sigmas = (problem.upper_bounds - problem.lower_bounds) / 5
    if problem.number_of_constraints or problem.number_of_integer_variables:
        return problem.initial_solution, sigmas
    return np.random.default_rng(seed).uniform(-4, 4, problem.dimension), sigmas


def ours(f: Any, problem: Any, seed: int, surrogate: bool) -> None:
    options: dict[str, Any] = {"restarts": RESTARTS, "seed": seed, "surrogate": surrogate}
    if whole := problem.number_of_integer_variables:
        options |= {
            "integers": range(whole),
            "bounds": (problem.lower_bounds, problem.upper_bounds),
        }
    if problem.number_of_constraints:
        options["constraints"] = problem.constraint
    torchtpa.minimize(f, *beginning(problem, seed), **options)


def with_pycma(f: Any, problem: Any, seed: int, surrogate: bool) -> None:
    start, sigmas = beginning(problem, seed)
    options: dict[str, Any] = {"verbose": -9, "seed": seed, "verb_log": 0}
    if whole := problem.number_of_integer_variables:
        options |= {
            "integer_variables": list(range(whole)),
            "bounds": [problem.lower_bounds, problem.upper_bounds],
            "CMA_stds": sigmas / sigmas[-1],
        }
    if problem.number_of_constraints:
        cma.fmin_con2(f, start, sigmas[-1], problem.constraint, options=options, restarts=RESTARTS)
    elif surrogate:
        cma.fmin_lq_surr2(f, start, sigmas[-1], options, restarts=RESTARTS)
    else:
        cma.fmin2(f, start, sigmas[-1], options, restarts=RESTARTS)


if __name__ == "__main__":
    parser = measuring.jobs_parser(__doc__)
    parser.add_argument("suites", nargs="*", default=SUITES, help=f"any of {', '.join(SUITES)}")
    flags = parser.parse_args()
    for suite in flags.suites:
        functions, sizes, instances = SUITES[suite]
        cases = itertools.product(range(1, instances + 1), sizes, functions, SOLVERS)
        jobs = [{"solver": s, "function": f, "n": n, "instance": i} for i, n, f, s in cases]
        measuring.run_jobs(suite, jobs, partial(solve, suite), flags.processes)
