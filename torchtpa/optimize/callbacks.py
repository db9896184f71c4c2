"""TensorBoard and a progress bar for a search."""

import contextlib
import math
import os
import statistics
import sys
from collections.abc import Callable
from pathlib import Path

from torchtpa.cmaes.strategy import CMAES
from torchtpa.optimize.history import Numbers
from torchtpa.utils.progress import open_bar

# Called after each generation with its values, the best value so far, and the evaluations so far.
Callback = Callable[[CMAES, list[float], float, int], None]


def open_callbacks(
    stack: contextlib.ExitStack,
    logdir: str | os.PathLike[str] | None,
    progress: bool,
    budget: float,
    evaluations: int,
    numbers: Numbers,
) -> list[Callback]:
    callbacks = [] if logdir is None else [_logger(stack, Path(logdir), evaluations, numbers)]
    return [*callbacks, _bar(stack, budget)] if progress else callbacks


def _logger(
    stack: contextlib.ExitStack, folder: Path, resumed_at: int, numbers: Numbers
) -> Callback:
    from torchtpa.utils.events import EventFile  # TensorBoard is slow to import

    events = stack.enter_context(
        contextlib.closing(EventFile(folder.expanduser(), resumed_at or None))
    )

    def log(es: CMAES, values: list[float], best: float, evaluations: int) -> None:
        scalars = {f"search/{name}": value for name, value in es.metrics().items()}
        scalars["search/popsize"] = es.popsize
        scalars |= {f"variables/{name}": value for name, value in numbers(es.mean).items()}
        if usable := [value for value in values if math.isfinite(value)]:
            scalars |= {"objective/best": best, "objective/median": statistics.median_low(usable)}
        events.add_scalars(scalars, evaluations)

    return log


def _bar(stack: contextlib.ExitStack, budget: float) -> Callback:
    bar = stack.enter_context(contextlib.closing(open_bar(sys.stderr)))

    def show(es: CMAES, values: list[float], best: float, evaluations: int) -> None:
        line = f"evaluations {evaluations:,}  best {best:.6g}  sigma {es.sigma:.3g}"
        bar.show(None if budget == math.inf else evaluations / budget, line)

    return show
