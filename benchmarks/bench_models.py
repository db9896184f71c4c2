"""What each covariance model learns in many dimensions."""

import measuring  # isort: skip

import itertools
import math
from collections.abc import Callable

import torch
from measuring import Row
from torch import Tensor

import torchtpa

Objective = Callable[[Tensor], Tensor]
MODELS = ("full", "low-rank", "diagonal")
BUDGETS = {100: 15_000, 500: 75_000}  # evaluations, by dimension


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
    """Return `scaled` along the axes of a Fourier transform, which is a quick rotation."""
    scales = torch.logspace(0, 3, n // 2 + 1, dtype=torch.float64)
    signs = normal(n, seed=8).sign()
    return lambda x: (torch.fft.rfft(x * signs, norm="ortho").abs() * scales).square().sum(-1)


def network(n: int) -> Objective:
    """Return the squared error of a network of nine inputs and one hidden layer on 64 examples."""
    inputs = normal(64, 9, seed=9) / 3
    wanted = (3 * inputs[:, 0]).sin() + 9 * inputs[:, 1] * inputs[:, 2]

    def f(x: Tensor) -> Tensor:
        first, second = x.view(len(x), 10, n // 10).split([9, 1], 1)
        outputs = ((inputs @ first + 0.5).tanh() @ second.mT)[..., 0] / (n // 10) ** 0.5
        return (outputs - wanted).square().mean(1)

    return f


FUNCTIONS = {make.__name__: make for make in (scaled, cigar, turned, network)}


def gain(n: int, function: str, model: str, seed: int) -> Row:
    """Find by how many powers of ten one run lowers the value, which is 12 at most."""
    f, start = FUNCTIONS[function](n), normal(n, seed=seed)
    first = float(f(start[None])[0])
    limits: Row = {"max_evals": BUDGETS[n], "target": 1e-12 * first}
    result = torchtpa.minimize(
        f, start, 0.5, vectorized=True, covariance=model, seed=seed, **limits
    )
    return {"gain": min(12.0, math.log10(first / result.f))}


if __name__ == "__main__":
    processes = measuring.jobs_parser(__doc__).parse_args().processes
    cases = itertools.product(BUDGETS, FUNCTIONS, MODELS, (1, 2, 3))
    jobs = [{"n": n, "function": f, "model": m, "seed": s} for n, f, m, s in cases]
    measuring.run_jobs("models", jobs, gain, processes)
