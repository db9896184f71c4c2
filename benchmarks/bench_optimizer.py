"""The optimizer's time for a generation beside its peers, vmap against the loop, and memory."""

import measuring  # isort: skip

import itertools
import logging
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import cma
import cmaes
import evotorch
import numpy as np
import torch
from evotorch.algorithms import CMAES as EvoCMAES
from measuring import Row
from torch import nn

import torchtpa

GRID = [(10, 10), (100, 17), (100, 256), (1000, 24), (1000, 256), (10_000, 31), (100_000, 38)]
Step = Callable[[], Any]
values = np.random.default_rng(0).random  # an objective that costs nothing


def ours(n: int, popsize: int, dtype: torch.dtype = torch.float64, **options: Any) -> Step:
    es = torchtpa.CMAES(torch.zeros(n, dtype=dtype), 1.0, popsize=popsize, seed=0, **options)

    def generation() -> None:
        for _ in ("candidates", "probes"):
            es.tell(values(len(es.ask())))

    return generation


def pycma(n: int, popsize: int, diagonal: bool) -> Step:
    options = {"popsize": popsize, "CMA_diagonal": diagonal, "verbose": -9, "seed": 1}
    es = cma.CMAEvolutionStrategy(np.zeros(n), 1.0, options)
    return lambda: es.tell(es.ask(), values(popsize).tolist())


def cmaes_package(n: int, popsize: int, diagonal: bool) -> Step:
    es = (cmaes.SepCMA if diagonal else cmaes.CMA)(
        np.zeros(n), 1.0, population_size=popsize, seed=0
    )
    return lambda: es.tell([(es.ask(), value) for value in values(popsize)])


def evo(n: int, popsize: int, diagonal: bool) -> Step:
    dtype = torch.float32 if diagonal else torch.float64
    problem = evotorch.Problem(
        "min",
        lambda x: torch.rand(len(x), dtype=dtype),
        initial_bounds=(-1, 1),
        solution_length=n,
        dtype=dtype,
        vectorized=True,
    )
    return EvoCMAES(problem, stdev_init=1.0, popsize=popsize, separable=diagonal).step


def milliseconds(make: Callable[[], Step], generations: int, patience: float) -> float:
    """Time a generation over whole cycles of lazy decomposition, but cut a slow peer short."""
    step = make()
    step()
    began, done = time.perf_counter(), 0
    while done < generations and time.perf_counter() - began < patience:
        step()
        done += 1
    return 1000 * (time.perf_counter() - began) / done


def generation_times() -> Iterator[Row]:
    for n, popsize in GRID:
        diagonal = n > 1000
        if diagonal:
            makers = {
                model: partial(ours, n, popsize, torch.float32, covariance=model)
                for model in ("diagonal", "low-rank")
            }
        else:
            makers = {
                method: partial(ours, n, popsize, covariance="full", decomposition=method)
                for method in ("eigh", "cholesky")
            }
        generations = {(10, 10): 200, (100, 17): 60, (1000, 24): 42}.get((n, popsize), 12)
        timers = {
            name: partial(milliseconds, make, generations, np.inf) for name, make in makers.items()
        }
        for name, peer in (("pycma", pycma), ("cmaes", cmaes_package), ("EvoTorch", evo)):
            timers[name] = partial(
                milliseconds, partial(peer, n, popsize, diagonal), generations, 3
            )
        hopeless = [name for name in ("cmaes", "EvoTorch") if n == 1000]  # seconds a generation
        row = {name: timers.pop(name)() for name in hopeless}
        row |= {
            name: min(ms) for name, ms in measuring.in_turns(timers, 3 if n == 1000 else 5).items()
        }
        yield {"n": n, "popsize": popsize, **row}


def module_times() -> Iterator[Row]:
    def run(call: str, width: int, popsize: int | None, vectorized: bool) -> float:
        torch.manual_seed(0)
        hidden = nn.Linear(12, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()
        model = nn.Sequential(*hidden, nn.Linear(width, 4))
        x, y = torch.randn(16, 12), torch.randn(16, 4)

        def loss(network: nn.Module = model) -> torch.Tensor:
            return nn.functional.mse_loss(network(x), y)

        options: Any = {"vectorized": vectorized, "popsize": popsize, "seed": 0}
        began, generations = time.perf_counter(), 60
        if call == "Optimizer":
            optimizer = torchtpa.Optimizer(model.parameters(), **options)
            for _ in range(generations):
                optimizer.step(loss)
        else:
            options["callback"] = lambda es: es.generation == generations
            torchtpa.optimize_module(model, loss, **options)
        return 1000 * (time.perf_counter() - began) / generations

    for call in ("optimize_module", "Optimizer"):
        for width, popsize in itertools.product((4, 24), (None, 128)):
            case = partial(run, call, width, popsize)
            timers = {"vmap": partial(case, True), "loop": partial(case, False)}
            times = {name: min(ms) for name, ms in measuring.in_turns(timers, 3).items()}
            yield {"call": call, "weights": width * (width + 18) + 4, "popsize": popsize, **times}


def many() -> Iterator[Row]:
    """Fit a exp(-b t) + c t + d to many sets of data, as one batch and one by one."""
    t, goal = np.linspace(0, 4, 20), 1e-8

    def curves(x: np.ndarray) -> np.ndarray:
        a, b, c, d = np.moveaxis(x[..., None], -2, 0)
        return a * np.exp(-np.abs(b) * t) + c * t + d

    def errors(x: np.ndarray, data: np.ndarray) -> np.ndarray:
        return np.square(curves(x) - data).mean(-1)

    for count in (300, 3000, 100_000):
        data = curves(np.random.default_rng(0).uniform(0.5, 2, (count, 1, 4)))
        limits: dict[str, Any] = {"max_evals": 2000, "target": goal, "seed": 0}
        began = time.process_time()
        found = torchtpa.minimize_many(
            partial(errors, data=data), np.ones((count, 4)), 0.5, **limits
        )
        row = {"searches": count, "seconds": time.process_time() - began}
        row["solved"] = int((found.f <= goal).sum())
        if count == 300:
            began = time.process_time()
            reached = [
                torchtpa.minimize(
                    partial(errors, data=own), np.ones(4), 0.5, vectorized=True, **limits
                ).f
                for own in data
            ]
            row["loop_seconds"] = time.process_time() - began
            row["loop_solved"] = sum(value <= goal for value in reached)
        yield row


MEMORY = """
import resource, sys, torch, torchtpa
def search(n):
    es = torchtpa.CMAES(torch.ones(n), 1.0, covariance="diagonal", seed=0)
    for _ in range(10):
        x = es.ask()
        es.tell(x.norm(dim=1))
    return es.popsize, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
print(search(100)[1], *search(int(sys.argv[1])))
"""


def memory() -> Iterator[Row]:
    for n in (10**5, 10**6):
        baseline, popsize, peak = measuring.in_fresh_process(MEMORY, n)
        yield {"n": n, "popsize": int(popsize), "bytes": peak - baseline}


def laziness() -> Iterator[Row]:
    """Count the evaluations to 1e-8 on a rotated ellipsoid, as the decomposition gets staler."""
    from torchtpa.cmaes.covariances import full

    n, shipped = 40, full.LAZINESS
    draws = torch.randn(n, n, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    axes = torch.linalg.qr(draws)[0] * torch.logspace(0, 3, n, dtype=torch.float64)
    for full.LAZINESS in (0.1, 0.5, 0.9):
        runs = [
            torchtpa.minimize(
                lambda x: (x @ axes).square().sum(1),
                draws[0],
                0.5,
                vectorized=True,
                target=1e-8,
                seed=seed,
            )
            for seed in range(3)
        ]
        yield {
            "laziness": full.LAZINESS,
            "evaluations": statistics.median(r.evaluations for r in runs),
        }
    full.LAZINESS = shipped


if __name__ == "__main__":
    logging.getLogger("evotorch").setLevel(logging.ERROR)
    parts = {
        "generation": generation_times,
        "module": module_times,
        "many": many,
        "memory": memory,
        "laziness": laziness,
    }
    measuring.run_timings(__doc__, parts, parts)
