"""What `minimize` and `optimize_module` return."""

import contextlib
from dataclasses import dataclass
from typing import Any

from torchtpa.cmaes.reasons import StopReason


@dataclass(frozen=True)
class Result:
    """The outcome of `minimize` or `optimize_module`.

    Attributes:
        x: the best point evaluated, the start and all restarts included. With `noisy`, `mean`.
        f: its value, or with `noisy` the average of some fresh ones. Infinite, if none was usable.
        mean: that of the search which ended best: the better answer when values are noisy.
        feasible: None without constraints. If False, no point met them, and `x` came nearest.
    """

    x: Any
    f: float
    mean: Any
    evaluations: int
    generations: int
    stop_reason: StopReason
    feasible: bool | None = None


def attach(error: Exception, found: object) -> None:
    with contextlib.suppress(AttributeError):  # its class may not allow attributes
        error.result = found  # type: ignore[attr-defined]
        error.add_note("What the search had found is in this exception's `result`.")
