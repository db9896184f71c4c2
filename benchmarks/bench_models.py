"""What each covariance model learns in many dimensions, and the low-rank one beside pycma's."""

import measuring  # isort: skip

import time
from collections.abc import Callable, Iterator

import cma
import numpy as np
import torch
from cma.restricted_gaussian_sampler import GaussVkDSampler
from measuring import Row
from torch import Tensor

import torchtpa

Objective = Callable[[Tensor], Tensor]
MODELS = ("full", "low-rank", "diagonal")
BUDGETS = {100: 15_000, 500: 75_000, 2000: 300_000, 20_000: 30_000}  # evaluations, by dimension
LARGEST_FULL = 500  # beyond, it would take hours
VKD: dict[str, Row] = {
    "VkD, told that there is one direction": {"kadapt": False, "k_init": 1},
    "VkD, with its defaults": {},
}


def normal(*shape: int, seed: int) -> Tensor:
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def scaled(n: int) -> Objective:
    scales = torch.logspace(0, 3, n, dtype=torch.float64)
    return lambda x: (x * scales).square().sum(-1)


def cigar(n: int) -> Objective:
    axis = torch.nn.functional.normalize(normal(n, seed=7), dim=0)

    def f(x: Tensor) -> Tensor:
        along = x @ axis
        return along**2 + 1e6 * (x - along[..., None] * axis).square().sum(-1)

    return f


def turned(n: int) -> Objective:
    """As `scaled`, but along the axes of a Fourier transform, which is quick to apply."""
    scales = torch.logspace(0, 3, n // 2 + 1, dtype=torch.float64)
    signs = normal(n, seed=8).sign()
    return lambda x: (torch.fft.rfft(x * signs, norm="ortho").abs() * scales).square().sum(-1)


def network(n: int) -> Objective:
    """The squared error of a network with nine inputs and one hidden layer, on 64 examples."""
    inputs = normal(64, 9, seed=9) / 3
    wanted = (3 * inputs[:, 0]).sin() + 9 * inputs[:, 1] * inputs[:, 2]

    def f(x: Tensor) -> Tensor:
        first, second = x.view(len(x), 10, n // 10).split([9, 1], 1)
        outputs = ((inputs @ first + 0.5).tanh() @ second.mT)[..., 0] / (n // 10) ** 0.5
        return (outputs - wanted).square().mean(1)

    return f


def gains() -> Iterator[Row]:
    for n, budget in BUDGETS.items():
        for make in (scaled, cigar, turned, network):
            f, start = make(n), normal(n, seed=1)
            first = float(f(start[None])[0])
            row: Row = {"n": n, "budget": budget, "function": make.__name__}
            for model in MODELS if n <= LARGEST_FULL else MODELS[1:]:
                result = torchtpa.minimize(
                    f,
                    start,
                    0.5,
                    vectorized=True,
                    covariance=model,
                    max_evals=budget,
                    target=1e-12 * first,
                    seed=1,
                )
                row[model] = {"gain": first / result.f, "evaluations": result.evaluations}
            yield row


def long_valley() -> Iterator[Row]:
    """Both score a population in one call of the same function."""
    n, target = 2000, 1e-8
    f, start = cigar(n), normal(n, seed=2)
    began = time.process_time()
    result = torchtpa.minimize(f, start, 1.0, vectorized=True, target=target, seed=2)
    seconds = time.process_time() - began
    yield {
        "solver": "torchtpa",
        "f": result.f,
        "evaluations": result.evaluations,
        "seconds": seconds,
    }

    for solver, sampling in VKD.items():
        began = time.process_time()
        options = {"ftarget": target, "verbose": -9, "seed": 2, "maxfevals": 1000 * n}
        options = GaussVkDSampler.extend_cma_options(options | {"CMA_sampler_options": sampling})
        es = cma.CMAEvolutionStrategy(start.numpy(), 1.0, options)
        while not es.stop():
            points = es.ask()
            es.tell(points, f(torch.from_numpy(np.array(points))).tolist())
        seconds, best = time.process_time() - began, float(es.best.f)
        yield {"solver": solver, "f": best, "evaluations": es.countevals, "seconds": seconds}


if __name__ == "__main__":
    parts = {"models": gains, "valley": long_valley}
    measuring.run_timings(__doc__, parts, parts)
