"""The example of a pretrained model, from five step sizes, beside a strategy whose σ is fixed."""

import measuring  # isort: skip

import itertools

import torch
from measuring import Row
from torch import nn

from examples.tune_pretrained import DIRECTIONS, EVALUATIONS, Score, load, tune
from torchtpa.optimize.spaces.directions import Directions

SIGMAS = (1e-4, 1e-3, 1e-2, 1e-1, 1.0)
PAIRS = 8


def with_fixed_sigma(layer: nn.Module, accuracy: Score, sigma: float, seed: int) -> None:
    """Mirrored pairs, weighted by their standardised scores, in the same directions as ours."""
    directions, generator = Directions(layer, DIRECTIONS), torch.Generator().manual_seed(seed)
    directions.deal(seed, None)
    mean = directions.flatten()

    def score(point: torch.Tensor) -> float:
        directions.write(point)
        return accuracy(layer)

    for _ in range(EVALUATIONS // (2 * PAIRS)):
        steps = sigma * torch.randn(PAIRS, DIRECTIONS, generator=generator)
        steps = torch.cat([steps, -steps])
        scores = torch.tensor([score(mean + step) for step in steps], dtype=torch.float64)
        if scores.std() > 0:
            mean += ((scores - scores.mean()) / scores.std()).float() @ steps / len(steps)
    directions.write(mean)


METHODS = {"torchtpa": tune, "fixed σ": with_fixed_sigma}


@torch.no_grad()
def run(method: str, sigma: float, seed: int) -> Row:
    layer, training, held_out = load(seed)
    before = [training(layer), held_out(layer)]
    METHODS[method](layer, training, sigma, seed)
    return {"before": before, "after": [training(layer), held_out(layer)]}


if __name__ == "__main__":
    flags = measuring.jobs_parser(__doc__).parse_args()
    cases = itertools.product(range(3), SIGMAS, METHODS)
    jobs = [{"method": method, "sigma": sigma, "seed": seed} for seed, sigma, method in cases]
    measuring.run_jobs("pretrained", jobs, run, flags.processes)
