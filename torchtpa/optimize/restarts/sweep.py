"""Between two searches, vary one variable of the best point at a time, near and far.

Where variables act nearly independently, that crosses ridges which no population would.
"""

import math
import random
from collections.abc import Callable

import torch
from torch import Tensor

from torchtpa.cmaes.integers import Integers
from torchtpa.optimize.evaluation.evaluator import Best

# The distances, in units of a variable's first deviation, grow by a constant ratio.
NEAREST, FARTHEST, RATIO = 0.02, 3.0, 1.1
# A sweep that has gained nothing yet stops after this many variables.
PATIENCE = 3
# A gain of less than this share of the value is only rounding.
MARGIN = 1e-9


def sweep(
    best: Callable[[], Best],
    try_points: Callable[[Tensor], bool],
    deviations: Tensor,
    thorough: bool,
    generator: random.Random,
) -> bool:
    """Try each variable of the best point at many distances, and return whether that gained.

    `try_points` scores rows, and says whether more may follow. Unless `thorough`, the sweep gives
    up when the first variables bring nothing.
    """
    n, gained, misses = len(deviations), False, 0
    for variable in generator.sample(range(n), n):
        before = best()
        offsets = _offsets(generator) * deviations[variable].cpu()
        points = before.x.repeat(len(offsets), 1)
        points[:, variable] += offsets.to(points)
        more = try_points(points)
        hit = is_gain(best().cost, before.cost)
        gained, misses = gained or hit, 0 if hit else misses + 1
        if not more or (misses >= PATIENCE and not (gained or thorough)):
            break
    return gained


def step_to_neighbours(
    best: Callable[[], Best], try_points: Callable[[Tensor], bool], integers: Integers
) -> bool:
    """Change one whole number by 1 at a time, until that gains no more. Returns whether it did."""
    first = best()
    while True:
        before = best()
        for variable in integers.indices:
            if not try_points(integers.neighbours(best().x, variable)):
                break
        if best()[:2] >= before[:2]:
            return before.violation < first.violation or is_gain(before.cost, first.cost)


def _offsets(generator: random.Random) -> Tensor:
    count = round(math.log(FARTHEST / NEAREST, RATIO))
    steps = torch.arange(count, dtype=torch.float64, device="cpu") + generator.random()
    distances = NEAREST * RATIO**steps
    return torch.cat([distances, -distances])


def is_gain(new: float, old: float) -> bool:
    return new < old - MARGIN * abs(new)
