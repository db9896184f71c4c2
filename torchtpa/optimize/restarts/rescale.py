"""Find the scale of variables whose first steps were far too small."""

import math

import torch
from torch import Tensor

from torchtpa.cmaes.internals import Internals
from torchtpa.cmaes.strategy import CMAES
from torchtpa.optimize.evaluation.evaluator import Evaluator
from torchtpa.optimize.restarts.sweep import is_gain

# A variable is in doubt if the search has narrowed it this many times less than another.
LOOSE = 30
# It is then tried at up to this many distances, each this many times the last.
TRIES, RATIO = 8, 100.0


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
