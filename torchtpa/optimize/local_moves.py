"""The cheap moves that are tried between two searches, each from the best point or the start."""

import itertools
import math
import random

import torch
from torch import Tensor

from torchtpa.cmaes.internals import Internals
from torchtpa.cmaes.strategy import CMAES
from torchtpa.optimize.evaluation.evaluator import Evaluator

# A sweep's distances, in units of a variable's first deviation, grow by a constant ratio.
NEAREST, FARTHEST, SWEEP_RATIO = 0.02, 3.0, 1.1
# A sweep that has gained nothing yet stops after this many variables.
PATIENCE = 3
# A gain of less than this share of the value is only rounding.
MARGIN = 1e-9
# A variable is in doubt if the search has narrowed it this many times less than another.
LOOSE = 30
# It is then tried at up to this many distances, each this many times the last.
TRIES, RATIO = 8, 100.0
# For variables without bounds, the first step size is doubled at most this often.
WIDEST = 10
# The escape gives up after this many batches with no new point, as when all have been tried.
FRUITLESS = 100


def sweep(es: CMAES, evaluator: Evaluator, deviations: Tensor, thorough: bool, seed: int) -> bool:
    """Try each variable of the best point at many distances, and return whether that gained.

    Where variables act nearly independently, that crosses ridges which no population would. Unless
    `thorough`, the sweep gives up when the first variables bring nothing.
    """
    n, gained, misses = len(deviations), False, 0
    generator = random.Random(seed + evaluator.evaluations)
    for variable in generator.sample(range(n), n):
        before = evaluator.best
        offsets = _offsets(generator) * deviations[variable].cpu()
        points = before.x.repeat(len(offsets), 1)
        points[:, variable] += offsets.to(points)
        may_go_on = evaluator.try_points(es, points)
        hit = is_gain(evaluator.best.cost, before.cost)
        gained, misses = gained or hit, 0 if hit else misses + 1
        if not may_go_on or (misses >= PATIENCE and not (gained or thorough)):
            break
    return gained


def step_to_neighbours(es: CMAES, evaluator: Evaluator) -> bool:
    """Change one whole number by 1 at a time, until that gains no more. Return whether it did."""
    first, integers = evaluator.best, Internals(es).limits.integers
    if integers is None or evaluator.noisy:
        return False
    while True:
        before = evaluator.best
        for variable in integers.indices:
            if not evaluator.try_points(es, integers.neighbours(evaluator.best.x, variable)):
                break
        if evaluator.best[:2] >= before[:2]:
            return before.violation < first.violation or is_gain(before.cost, first.cost)


def _offsets(generator: random.Random) -> Tensor:
    count = round(math.log(FARTHEST / NEAREST, SWEEP_RATIO))
    steps = torch.arange(count, dtype=torch.float64, device="cpu") + generator.random()
    distances = NEAREST * SWEEP_RATIO**steps
    return torch.cat([distances, -distances])


def is_gain(new: float, old: float) -> bool:
    return new < old - MARGIN * abs(new)


def better_scales(es: CMAES, evaluator: Evaluator, first_deviations: Tensor) -> Tensor | None:
    """Move each doubtful variable of the best point ever farther, until the function gets worse.

    If that gains, return by what factor each variable's first deviation should have been larger.
    """
    narrowed, start, limits = es.deviations / first_deviations, evaluator.best, Internals(es).limits
    factors = torch.ones_like(first_deviations)
    for variable in (narrowed > LOOSE * narrowed.min()).nonzero()[:, 0].tolist():
        lowest = start.cost
        for factor in (RATIO**power for power in range(1, TRIES + 1)):
            points = start.x.repeat(2, 1)
            points[:, variable] += points.new_tensor([factor, -factor]) * first_deviations[variable]
            costs = evaluator.score(limits.nearest(points).clone).costs
            if not costs or is_gain(lowest, min(costs)):
                break
            if is_gain(min(costs), lowest):
                lowest, factors[variable] = min(costs), factor
    return factors if is_gain(evaluator.best.cost, start.cost) else None


def has_far_bottom(es: CMAES, evaluator: Evaluator, start: Tensor) -> bool:
    """Tell whether a search that seems to diverge is only on a long way to a minimum."""
    best = evaluator.best
    beyond = Internals(es).limits.nearest((start + RATIO * (best.x - start))[None])
    costs = evaluator.score(beyond.clone).costs
    return bool(costs) and math.isfinite(costs[0]) and is_gain(best.cost, costs[0])


def find_usable_point(
    es: CMAES, evaluator: Evaluator, start: Tensor, deviations: Tensor, seed: int
) -> bool:
    """Try random points until one has a value or the budget ends. Return whether one had.

    A bounded variable is drawn from its whole range, and any other from ever farther away.
    """
    generator = torch.Generator().manual_seed((seed + evaluator.evaluations) % 2**63)
    box, shape, fruitless = Internals(es).limits.box, (es.popsize, len(start)), 0
    for doublings in itertools.cycle(range(1, WIDEST + 1)):
        shares = torch.rand(shape, generator=generator, device="cpu").to(start)
        points = start + (2 * shares - 1) * 2 ** (doublings + 1) * deviations.to(start)
        if box is not None:
            low, high = (end.to(start) for end in box.bounds())
            points = (low + shares * (high - low)).where((high - low).isfinite(), points)
        before = evaluator.evaluations
        may_go_on = evaluator.try_points(es, points)
        fruitless = fruitless + 1 if evaluator.evaluations == before else 0
        if evaluator.best.cost < math.inf or not may_go_on or fruitless == FRUITLESS:
            break
    return evaluator.best.cost < math.inf
