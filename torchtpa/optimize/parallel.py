"""Score a population's points side by side."""

import contextlib
import io
import random
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from typing import Any

import cloudpickle
import numpy as np
import torch

from torchtpa.cgroups import allowed_cores
from torchtpa.cmaes.arguments import as_number, read_whole
from torchtpa.processes.executor import ProcessExecutor

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random, torch.Generator)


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


def warn_of_copied_generator(f: Callable[[Any], Any], executor: Executor | None) -> None:
    """Each call in another process gets `f` afresh, and so would draw the same numbers."""
    if executor is None or type(executor) is ThreadPoolExecutor:
        return
    found = []

    class Finder(cloudpickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            found.append(isinstance(part, GENERATORS))
            return super().reducer_override(part)

    with contextlib.suppress(Exception):  # the executor says what cannot be sent
        Finder(io.BytesIO()).dump(f)
    if any(found):
        warnings.warn(
            "f holds a random generator, of which each call in a worker gets the same copy. Make "
            "the generator inside f.",
            stacklevel=3,
        )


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
