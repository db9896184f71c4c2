"""Compare the costs that candidates had on the same examples, whatever their scale or outliers."""

import math

import torch
from torch import Tensor

ROUNDING = 1e-5  # the relative difference that float32 sums in another order can cause
# A value is wild if it is this many times larger than all but one and this share of the others.
WILD, WILD_SHARE = 3.0, 0.005


def difference(first: Tensor, second: Tensor) -> float:
    """Return how far two vectors of costs differ, as a share of their size."""
    if first.shape != second.shape or not torch.equal(first.isfinite(), second.isfinite()):
        return math.inf
    first, second = (costs.nan_to_num(0, 0, 0) for costs in (first, second))
    size = float(first.norm() + second.norm()) / 2
    return float((first - second).norm()) / size if size else 0.0


def shows_noise(first: float, second: float) -> bool:
    """Tell whether two values at the same point differ by more than rounding."""
    return not (math.isnan(first) or math.isclose(first, second, rel_tol=ROUNDING))


def mean_costs(table: Tensor) -> Tensor:
    """Return each candidate's mean, from a table (candidates, examples).

    An example that is unusable for all of them is left out, unless most examples are.
    """
    usable = table.isfinite().any(0)
    kept = table[:, usable] if 2 * int(usable.sum()) > len(usable) else table
    return kept.mean(1).nan_to_num(math.inf, math.inf, -math.inf)


def gains_over(rival: Tensor, costs: Tensor) -> Tensor:
    """Return how much lower each cost is than its rival's, with any wild gain tamed.

    A side that gave NaN or infinity has lost by as much as any other has.
    """
    gains = rival - costs
    if math.isfinite(gains.sum()):
        return tamed(gains)
    gains = tamed(gains.nan_to_num(0, 0, 0))
    failures = costs.isfinite().to(gains) - rival.isfinite().to(gains)
    return gains + failures * (float(gains.abs().max()) or 1.0)


def tamed(values: Tensor) -> Tensor:
    """Return the values, with the few wild ones clipped."""
    rank = min(len(values), 2 + int(WILD_SHARE * len(values)))
    limit = WILD * float(values.abs().topk(rank).values[-1]) if rank else 0.0
    return values.clamp(-limit, limit) if limit else values
