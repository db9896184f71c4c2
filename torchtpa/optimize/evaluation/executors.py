"""The workers on which a population's points are scored side by side."""

import contextlib
import io
import random
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import loky
import numpy as np
import torch

from torchtpa.cmaes.arguments import read_whole
from torchtpa.parallel.executor import ProcessExecutor
from torchtpa.parallel.shipping import Pickler
from torchtpa.utils.errors import InputError, warn
from torchtpa.utils.values import number, read_value

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random, torch.Generator)


@contextlib.contextmanager
def open_executor(
    workers: int | Executor | None, trial_seconds: float | None, tolerant: bool
) -> Iterator[Executor | None]:
    """Open the executor for `workers`, or yield None to evaluate in this process.

    A caller's own executor is left open. One worker is this process, unless a trial may have to be
    killed.
    """
    if trial_seconds is not None:
        trial_seconds = read_value(number(0, 1e9, above=True), trial_seconds, "trial_seconds")
    if hasattr(workers, "submit"):
        if trial_seconds:
            raise InputError(
                "trial_seconds cannot end a call on your own executor. Give workers as a number."
            )
        yield workers  # type: ignore[misc]
        return
    count = 1 if workers is None else read_whole(workers, "workers", 1)
    if count == 1 and not trial_seconds and not (tolerant and workers):
        yield None
    else:
        with ProcessExecutor(count, max(1, loky.cpu_count() // count), trial_seconds) as executor:
            yield executor


def size_of(executor: Executor | None) -> int:
    """Return the number of workers, by which `asynchronous` knows when one is free."""
    size = getattr(executor, "_max_workers", None)
    if not isinstance(size, int):
        raise InputError(
            "asynchronous needs workers: a number above 1, or a ThreadPoolExecutor or "
            "ProcessPoolExecutor."
        )
    return size


def warn_of_copied_generator(f: Callable[[Any], Any], executor: Executor | None) -> None:
    """Warn if `f` holds a random generator, since each call in a worker would get the same copy."""
    if executor is None or type(executor) is ThreadPoolExecutor:
        return
    found = []

    class Finder(Pickler):
        def reducer_override(self, part: Any) -> Any:
            found.append(isinstance(part, GENERATORS))
            return super().reducer_override(part)

    # If `f` cannot be pickled, the executor reports that later.
    with contextlib.suppress(Exception):
        Finder(io.BytesIO()).dump(f)
    if any(found):
        warn(
            "f holds a random generator, of which each call in a worker gets the same copy. Make "
            "the generator inside f."
        )
