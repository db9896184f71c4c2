"""The callbacks of a search: TensorBoard, a progress bar, and the user's own."""

import contextlib
import math
import os
import statistics
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchtpa.optimize.search import Callback, Search
from torchtpa.utils.progress import open_bar
from torchtpa.utils.values import is_true


def open_callbacks(
    stack: contextlib.ExitStack,
    search: Search,
    users: Callable[[Any], Any] | None,
    logdir: str | os.PathLike[str] | None,
    progress: bool,
) -> list[Callback]:
    """Return the callbacks that the caller asked for. `stack` closes their files."""
    callbacks = []
    if logdir is not None:
        resumed_at = search.evaluations if search.generations else 0
        callbacks.append(_logger(stack, Path(logdir).expanduser(), resumed_at))
    if progress:
        callbacks.append(_bar(stack))
    if users is not None:
        callbacks.append(lambda search, costs: is_true(users(search.es)))
    return callbacks


def _logger(stack: contextlib.ExitStack, folder: Path, resumed_at: int) -> Callback:
    from torchtpa.utils.recorder import SEARCH_FILE, Recorder  # TensorBoard is slow to import.

    folder.mkdir(parents=True, exist_ok=True)
    recorder = Recorder(folder / SEARCH_FILE, "evaluations", resumed_at, ["evaluations"])
    stack.callback(recorder.close)

    def log(search: Search, costs: list[float]) -> None:
        es = search.es
        scalars = {f"search/{name}": value for name, value in es.metrics().items()}
        scalars["search/popsize"] = es.popsize
        scalars |= {f"variables/{n}": value for n, value in search.history.variables(es).items()}
        if usable := [search.sign * cost for cost in costs if math.isfinite(cost)]:
            scalars["objective/best"] = search.sign * search.best_cost
            scalars["objective/median"] = statistics.median_low(usable)
        recorder.add({"evaluations": search.evaluations} | scalars)

    return log


def _bar(stack: contextlib.ExitStack) -> Callback:
    bar = stack.enter_context(contextlib.closing(open_bar(sys.stderr)))

    def show(search: Search, costs: list[float]) -> None:
        done, best = search.evaluations, search.sign * search.best_cost
        line = f"evaluations {done:,}  best {best:.6g}  sigma {search.es.sigma:.3g}"
        bar.show(None if search.budget == math.inf else done / search.budget, line)

    return show
