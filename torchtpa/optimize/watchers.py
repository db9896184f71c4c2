"""TensorBoard and a progress bar for a search. Neither is imported unless it is asked for."""

import contextlib
import math
import os
import statistics
from collections.abc import Callable
from pathlib import Path

from torchtpa.cmaes.strategy import CMAES

# Called after each generation with its values, the best value so far, and the evaluations so far.
Watcher = Callable[[CMAES, list[float], float, int], None]


def open_watchers(
    stack: contextlib.ExitStack,
    logdir: str | os.PathLike[str] | None,
    progress: bool,
    budget: float,
    evaluations: int,
) -> list[Watcher]:
    watchers = [] if logdir is None else [_logger(stack, Path(logdir).expanduser(), evaluations)]
    return [*watchers, _bar(stack, budget)] if progress else watchers


def _logger(stack: contextlib.ExitStack, folder: Path, resumed_at: int) -> Watcher:
    from torchtpa.events import EventFile

    events = stack.enter_context(contextlib.closing(EventFile(folder, resumed_at or None)))

    def log(es: CMAES, values: list[float], best: float, evaluations: int) -> None:
        scalars = {f"search/{name}": value for name, value in es.metrics().items()}
        scalars["search/popsize"] = es.popsize
        if usable := [value for value in values if math.isfinite(value)]:
            scalars |= {"objective/best": best, "objective/median": statistics.median_low(usable)}
        events.add_scalars(scalars, evaluations)

    return log


def _bar(stack: contextlib.ExitStack, budget: float) -> Watcher:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    columns = BarColumn(20), "{task.description}", TimeElapsedColumn()
    bar = stack.enter_context(
        Progress(*columns, console=Console(stderr=True), redirect_stdout=False)
    )
    task = bar.add_task("", total=None if budget == math.inf else budget)

    def show(es: CMAES, values: list[float], best: float, evaluations: int) -> None:
        line = f"evaluations {evaluations:,}  best {best:.6g}  sigma {es.sigma:.3g}"
        bar.update(task, completed=evaluations, description=line)

    return show
