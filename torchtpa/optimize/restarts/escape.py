"""Look for a point that gives a value, after a search that began where every trial fails."""

import itertools
import math

import torch
from torch import Tensor

from torchtpa.cmaes.internals import Internals
from torchtpa.cmaes.strategy import CMAES
from torchtpa.optimize.evaluation.evaluator import Evaluator

# For variables without bounds, the first step size is doubled at most this often.
WIDEST = 10
# The escape gives up after this many batches with no new point, as when all have been tried.
FRUITLESS = 100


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
