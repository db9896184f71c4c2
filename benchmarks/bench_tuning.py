"""Costly problems with named variables: few trials beside Optuna, and trials that drag."""

import measuring  # isort: skip

import functools
import math
import random
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import optuna
from measuring import Row
from sklearn import datasets, preprocessing, svm

import torchtpa
from torchtpa import Choice, Integer, Real

TRIALS, SEEDS = (100, 300), range(20)  # the defaults were tuned on seeds from 100 up
Values = dict[str, Any]
Function = Callable[[Values], float]


def smooth(v: Values) -> float:
    """Evaluate a bowl whose lowest point, 0, moves with one of the choices."""
    floor, best_rate = {"a": (0.6, -2.0), "b": (0.3, -4.0), "c": (0.0, -3.5), "d": (1.0, -3.0)}[
        v["kind"]
    ]
    rate, decay = math.log10(v["rate"]) - best_rate, math.log10(v["decay"]) + 5
    bowl = (rate + 4 * (v["momentum"] - 0.8)) ** 2 + (rate - 0.5 * decay) ** 2 + 0.3 * decay**2
    sizes = 0.1 * (v["depth"] - 6) ** 2 + 0.2 * math.log2(v["width"] / 200) ** 2
    return floor + bowl + sizes + 0.2 * (v["schedule"] != "cosine")


def controller(v: Values) -> float:
    """Return the mean error and effort of a PID on a delayed spring, with a load at half time."""
    position = speed = integral = slope = cost = 0.0
    seen, last, dt = [0.0] * (4 + v["window"]), 0.0, 0.05
    for step in range(300):
        measured = sum(seen[: v["window"]]) / v["window"]
        error = 1 - measured
        signal = error if v["derivative"] == "error" else -measured
        slope += v["filter"] * ((signal - last) / dt - slope)
        wanted, last = v["kp"] * error + integral + v["kd"] * slope, signal
        force = min(max(wanted, -3.0), 3.0)
        if v["windup"] != "freeze" or force == wanted:
            integral += dt * (v["ki"] * error + (force - wanted) * (v["windup"] == "bleed"))
        speed += dt * (force - position - 0.4 * speed - (step >= 150))
        position += dt * speed
        seen = [*seen[1:], position + 0.02 * math.sin(2.1 * step)]
        cost += abs(1 - position) + 0.02 * force**2
    return cost / 300


@functools.cache
def patients(scaler: str) -> tuple[np.ndarray, np.ndarray]:
    x, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    return getattr(preprocessing, scaler)().fit(x[:250]).transform(x), (y - y.mean()) / y.std()


def regression(v: Values) -> float:
    """Return the held-out mean squared error of scikit-learn's SVR, on its diabetes data."""
    x, y = patients(v["scaler"])
    model = svm.SVR(max_iter=2000, **{name: v[name] for name in v.keys() - {"scaler"}})
    return float(np.mean((model.fit(x[:250], y[:250]).predict(x[250:]) - y[250:]) ** 2))


PROBLEMS: dict[str, tuple[Function, Values]] = {
    "a smooth bowl": (
        smooth,
        {
            "rate": Real(1e-6, 1, log=True),
            "decay": Real(1e-8, 1e-1, log=True),
            "momentum": Real(0, 1),
            "depth": Integer(1, 8),
            "width": Integer(8, 1024, log=True),
            "kind": Choice(["a", "b", "c", "d"]),
            "schedule": Choice(["flat", "steps", "cosine"]),
        },
    ),
    "a PID controller": (
        controller,
        {
            **dict.fromkeys(("kp", "ki", "kd"), Real(0.01, 100, log=True)),
            "filter": Real(0.01, 1),
            "window": Integer(1, 10),
            "derivative": Choice(["error", "measurement"]),
            "windup": Choice(["none", "freeze", "bleed"]),
        },
    ),
    "scikit-learn's SVR": (
        regression,
        {
            "C": Real(1e-3, 1e3, log=True),
            "gamma": Real(1e-4, 10, log=True),
            "epsilon": Real(0, 1.5),
            "coef0": Real(-1, 2),
            "degree": Integer(1, 5),
            "kernel": Choice(["rbf", "poly", "sigmoid"]),
            "scaler": Choice(["StandardScaler", "MinMaxScaler", "RobustScaler"]),
        },
    ),
}
SAMPLERS = {"TPE": optuna.samplers.TPESampler, "CMA sampler": optuna.samplers.CmaEsSampler}


def suggested(trial: optuna.Trial, name: str, variable: Any) -> Any:
    if isinstance(variable, Choice):
        return trial.suggest_categorical(name, variable.options)
    suggest = trial.suggest_int if isinstance(variable, Integer) else trial.suggest_float
    return suggest(name, variable.low, variable.high, log=variable.log)


def tune(problem: str, solver: str, seed: int, **options: Any) -> Row:
    """Return the best value so far, after each number of trials."""
    (function, space), values = PROBLEMS[problem], []

    def f(v: Values) -> float:
        values.append(function(v))
        return values[-1]

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        if solver in SAMPLERS:
            study = optuna.create_study(sampler=SAMPLERS[solver](seed=seed))
            study.optimize(
                lambda trial: f({n: suggested(trial, n, v) for n, v in space.items()}), TRIALS[-1]
            )
        else:
            options |= {} if solver == "torchtpa" else {"surrogate": False}
            torchtpa.minimize(f, space, max_evals=TRIALS[-1], seed=seed, **options)
    return {"best": [min(values[:count]) for count in TRIALS]}


def stragglers(asynchronous: bool, seed: int) -> Row:
    """Minimise a sphere of 8 variables on 16 threads, where one trial in ten is far slower."""
    draws, slept = random.Random(seed), []

    def f(x: np.ndarray) -> float:
        seconds = 0.1 if draws.random() < 0.1 else 0.01
        time.sleep(seconds)
        slept.append(seconds)
        return float(x @ x)

    with ThreadPoolExecutor(16) as pool:
        began = time.perf_counter()
        options: Any = {"workers": pool, "asynchronous": asynchronous, "seed": seed}
        found = torchtpa.minimize(f, np.ones(8), 0.5, target=1e-6, **options)
        seconds = time.perf_counter() - began
        busy = sum(slept) / 16 / seconds
    return {"seconds": seconds, "busy": busy, "evaluations": found.evaluations}


if __name__ == "__main__":
    parser = measuring.jobs_parser(__doc__)
    parser.add_argument("table", choices=("tuning", "stragglers"))
    flags = parser.parse_args()
    if flags.table == "tuning":
        solvers = ("torchtpa", "without the surrogate", *SAMPLERS)
        jobs: list[Row] = [
            {"problem": p, "solver": s, "seed": k} for s in solvers for p in PROBLEMS for k in SEEDS
        ]
        measuring.run_jobs("tuning", jobs, tune, flags.processes)
    else:
        jobs = [{"asynchronous": way, "seed": seed} for seed in range(5) for way in (False, True)]
        measuring.run_jobs("stragglers", jobs, stragglers, 1)
