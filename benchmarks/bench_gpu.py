"""Time both searches on a device and on the CPU, and print a table for a report."""

import argparse
import platform
import time
from collections.abc import Callable

import torch
from bench_wide import learn
from torch import nn

import torchtpa


def cma_es(device: str) -> float:
    """Return the milliseconds of a generation in 100,000 dimensions."""
    es = torchtpa.CMAES(torch.ones(100_000, device=device), 0.1, step_size="tpa-robust", seed=0)
    began = time.perf_counter()
    while es.generation < 30:
        es.tell(es.ask().square().sum(1))
    return 1000 * (time.perf_counter() - began) / es.generation


def layerwise(device: str) -> float:
    """Return the milliseconds of an evaluation of 5 million weights on 512 examples."""
    layers = nn.Linear(512, 2048), nn.ReLU(), nn.Linear(2048, 2048), nn.ReLU(), nn.Linear(2048, 10)
    model, x = nn.Sequential(*layers).to(device), torch.randn(512, 512, device=device)
    labels, began = x[:, :10].argmax(1), time.perf_counter()
    result = torchtpa.optimize_module(
        model,
        lambda m: nn.functional.cross_entropy(m(x), labels, reduction="none"),
        method="layerwise",
        max_evals=150,
    )
    return 1000 * (time.perf_counter() - began) / result.evaluations


def segments(device: str) -> float:
    """Return the microseconds of a training step on 2,048 pendulums."""
    return float(learn(2048, 1_000_000, 0, device)["seconds"])


WORK: dict[str, Callable[[str], float]] = {
    "CMA-ES in 100,000 dimensions, ms a generation": cma_es,
    "layerwise on 5 million weights, ms an evaluation": layerwise,
    "segments on 2,048 rows, µs a step": segments,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    device = parser.parse_args().device
    if not torch.get_device_module(device).is_available():
        parser.error(f"{device} is not available here.")
    name = torch.cuda.get_device_name(device) if device.startswith("cuda") else device
    print(f"torchtpa {torchtpa.__version__}, torch {torch.__version__}, {platform.platform()}\n")
    print(f"| work | {name} | CPU, {torch.get_num_threads()} thread(s) |\n|---|---|---|")
    for label, measure in WORK.items():
        print(f"| {label} | {measure(device):.3g} | {measure('cpu'):.3g} |", flush=True)
