"""Notice that values are noisy, and the options of `CMAES` that then suit many dimensions."""

import math
from collections.abc import Mapping
from typing import Any

from torchtpa.cmaes.constants import default_popsize
from torchtpa.cmaes.mean_rate import FEW
from torchtpa.optimize.options import DEFAULT_RULE

ROUNDING = 1e-5  # the relative difference that float32 sums in another order can cause
# Even a small budget should allow this many generations.
GENERATIONS = 2


def shows_noise(first: float, second: float) -> bool:
    """Tell whether two values at the same point differ by more than rounding."""
    return not (math.isnan(first) or math.isclose(first, second, rel_tol=ROUNDING))


def has_noise_defaults(options: Mapping[str, Any], n: int) -> bool:
    """Tell whether `against_noise` is needed, and the caller has left those options to us."""
    chosen = options.keys() & {"mirrored", "mean_rate"} or options["step_size"] != DEFAULT_RULE
    return n > FEW and not chosen


def against_noise(options: Mapping[str, Any], n: int, budget: float = math.inf) -> dict[str, Any]:
    """Return the options with a larger, mirrored population and a shrinking step of the mean.

    In many dimensions, a full step on a small and noisy population is mostly a random walk.
    """
    popsize = max(default_popsize(n), 2 * min(50, round(0.65 * math.sqrt(n))))
    popsize = min(popsize, max(6, 2 * int(min(budget, 1e9) / GENERATIONS / 2)))
    popsize = options.get("popsize") or popsize
    return {**options, "popsize": popsize, "mirrored": True, "mean_rate": "auto"}
