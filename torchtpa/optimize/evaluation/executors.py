"""The workers on which a population's points are scored side by side."""

import contextlib
import io
import random
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import loky
import numpy as np
import torch

from torchtpa.cmaes.arguments import read_whole
from torchtpa.parallel.executor import ProcessExecutor
from torchtpa.parallel.shipping import Pickler
from torchtpa.utils.errors import InputError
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


@dataclass
class Reseeded:
    """A function whose own random generators get a new seed before a worker calls it.

    Each call gets a copy of the function, and would otherwise draw the same numbers as the last.
    """

    f: Callable[[Any], Any]
    generators: list[Any]  # They are pickled together with `f`, and so stay its own.
    seed: int

    def __call__(self, point: Any) -> Any:
        for place, generator in enumerate(self.generators):
            seed = int(np.random.SeedSequence([self.seed, place]).generate_state(1)[0])
            if isinstance(generator, np.random.Generator):
                generator.bit_generator.state = type(generator.bit_generator)(seed).state
            else:
                getattr(generator, "manual_seed", generator.seed)(seed)
        return self.f(point)


def generators_in(f: Callable[[Any], Any], executor: Executor | None) -> list[Any]:
    """Return the random generators of which a worker would get a copy along with `f`."""
    found = []

    class Finder(Pickler):
        def reducer_override(self, part: Any) -> Any:
            if isinstance(part, GENERATORS):
                found.append(part)
            return super().reducer_override(part)

    if executor is not None and type(executor) is not ThreadPoolExecutor:
        # If `f` cannot be pickled, the executor reports that later.
        with contextlib.suppress(Exception):
            Finder(io.BytesIO()).dump(f)
    return found
