"""What a caller asks of a search, beyond the options of `CMAES`."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torchtpa.optimize.scoring import Constraints
from torchtpa.optimize.space import Space
from torchtpa.utils.errors import InputError
from torchtpa.utils.values import number, read_value

NOT_WITH = {
    "vectorized": ("workers", "trial_seconds", 'on_error="worst"', "named variables"),
    "noisy": ("constraints", "surrogate"),
    "surrogate": ("constraints", "asynchronous"),
    "asynchronous": ("constraints", "step_size"),
    "named variables": ("bounds", "integers"),
}


@dataclass(frozen=True)
class Plan:
    """The arguments that `minimize` and `optimize_module` hand to a `Search`."""

    max_evals: int | None
    deadline: float  # by `time.monotonic`
    target: float | None
    restarts: int
    restart_strategy: str
    noisy: bool
    constraints: Constraints | None = None
    space: Space | None = None
    surrogate: bool = False
    asynchronous: bool = False


def deadline_after(max_seconds: Any) -> float:
    if max_seconds is None:
        return math.inf
    return time.monotonic() + read_value(number(0, above=True), max_seconds, "max_seconds")


def refuse_together(used: Mapping[str, Any]) -> None:
    for name, others in NOT_WITH.items():
        for other in others:
            if used[name] and used[other]:
                raise InputError(f"{other} and {name} do not work together. Leave one of them out.")
