"""An endless, repeatable stream of batches from any iterable."""

import itertools
import random
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch.utils._pytree import tree_leaves

from torchtpa.utils.devices import CPU
from torchtpa.utils.errors import InputError
from torchtpa.utils.generators import GlobalStates, global_states, set_global_states

# An iterator cannot be started again, so its batches are kept while they fit in this many bytes.
KEPT_BYTES = 64 << 20


class Batches:
    """The batches of `data`, over and over.

    They are drawn with global generators of their own. So their order follows from the seed, and
    not from the numbers that the loss draws, and a resumed search can find its place again.
    """

    def __init__(self, data: Any, seed: int) -> None:
        if not (isinstance(data, Iterable) or hasattr(data, "__getitem__")):
            raise InputError(
                f"data must be an iterable of batches, such as a DataLoader or a list, and not "
                f"{type(data).__name__}."
            )
        self.stream = _from_iterator(data) if isinstance(data, Iterator) else _from_epochs(data)
        self.seed, self.count = seed, 0
        self.states: GlobalStates | None = None

    def draw(self) -> Any:
        outside = global_states(CPU)
        if self.states is None:
            torch.default_generator.manual_seed(self.seed % 2**63)
            np.random.seed(self.seed % 2**32)
            random.seed(self.seed)
        else:
            set_global_states(self.states, CPU)
        try:
            batch = next(self.stream)
            self.states, self.count = global_states(CPU), self.count + 1
        finally:
            set_global_states(outside, CPU)
        return batch

    def skip_to(self, count: int) -> None:
        while self.count < count:
            self.draw()


def _from_epochs(data: Iterable[Any]) -> Iterator[Any]:
    while True:
        is_empty = True
        for batch in data:
            is_empty = False
            yield batch
        if is_empty:
            raise InputError("data has no batches. Give it at least one.")


def _from_iterator(data: Iterator[Any]) -> Iterator[Any]:
    kept, size = [], 0
    for batch in data:
        size += sum(getattr(part, "nbytes", sys.getsizeof(part)) for part in tree_leaves(batch))
        if size <= KEPT_BYTES:
            kept.append(batch)
        else:
            kept.clear()
        yield batch
    yield from itertools.cycle(kept)
    raise InputError(
        f"data is an iterator that has ended, with no batches or with over {KEPT_BYTES >> 20} MiB "
        "of them. Give something that can be started again, such as a DataLoader or a list."
    )
