"""Score a population's points side by side."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, as_completed
from typing import Any

from torchtpa.cgroups import allowed_cores
from torchtpa.cmaes.arguments import as_number, read_whole
from torchtpa.processes.executor import ProcessExecutor


@contextlib.contextmanager
def open_executor(workers: int | Executor | None) -> Iterator[Executor | None]:
    """The caller's own is left open."""
    if workers is None or hasattr(workers, "submit"):
        yield workers  # type: ignore[misc]
    elif (count := read_whole(workers, "workers", 1)) == 1:
        yield None
    else:
        with ProcessExecutor(count, max(1, allowed_cores() // count)) as executor:
            yield executor


def score_on(
    executor: Executor,
    f: Callable[[Any], Any],
    points: Iterable[Any],
    report: Callable[[int, float], None],
) -> None:
    rows = {executor.submit(f, point): row for row, point in enumerate(points)}
    try:
        for future in as_completed(rows):
            report(rows.pop(future), as_number(future.result()))
    finally:
        for future, row in rows.items():  # after an exception, what has been paid for is kept
            if not future.cancel() and future.done() and future.exception() is None:
                with contextlib.suppress(ValueError):
                    report(row, as_number(future.result()))
