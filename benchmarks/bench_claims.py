"""Test Hansen's claims on TPA against CSA, and on β, over dimension, population and noise."""

import measuring  # isort: skip

import itertools
from typing import Any

import numpy as np
from measuring import Row

import torchtpa
from torchtpa.cmaes.constants import default_popsize

RULES: dict[str, Any] = {"tpa": "tpa", "beta": torchtpa.TPA(beta=0.1), "csa": "csa"}
SEEDS = 5
NEVER_STOP = torchtpa.Tolerances(x=0, f=0, stagnation=np.inf)


def objective(name: str, x: np.ndarray) -> np.ndarray:
    if name == "rosenbrock":
        return (100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(1)
    return (x - 1) ** 2 @ np.logspace(0, 6 * (name == "ellipsoid"), x.shape[1])


def evaluations(function: str, n: int, population: int, noise: float, rule: str) -> Row:
    """Count each seed's evaluations until the mean's true value is below 1e-8, or give None.

    Noise multiplies each value by exp(noise · N(0, 1)), so it never fades near the optimum.
    """
    counts, budget = [], 1000 * n * (1 if function == "sphere" else 4) * population**0.5
    for seed in range(SEEDS):
        generator = np.random.default_rng(seed)
        popsize = population * default_popsize(n)
        es = torchtpa.CMAES(
            np.zeros(n),
            0.5,
            popsize=popsize,
            step_size=RULES[rule],
            active=False,
            seed=seed,
            tolerances=NEVER_STOP,
        )
        count = None
        while count is None and es.evaluations < budget and es.stop_reason is None:
            x = es.ask().numpy()
            es.tell(objective(function, x) * np.exp(noise * generator.standard_normal(len(x))))
            if objective(function, es.mean.numpy()[None])[0] < 1e-8:
                count = es.evaluations
        counts.append(count)
    return {"evaluations": counts}


if __name__ == "__main__":
    cases = [
        *itertools.product(["sphere"], (2, 10, 40, 160), (1, 16), [0.0]),
        *itertools.product(["ellipsoid", "rosenbrock"], (2, 10, 20), (1, 16), [0.0]),
        *itertools.product(["sphere"], (10, 40), (1, 4), (0.1, 0.3, 1.0)),
    ]
    names = ("function", "n", "population", "noise", "rule")
    jobs = [dict(zip(names, (*case, rule), strict=True)) for case in cases for rule in RULES]
    measuring.run_jobs(
        "claims", jobs, evaluations, measuring.jobs_parser(__doc__).parse_args().processes
    )
