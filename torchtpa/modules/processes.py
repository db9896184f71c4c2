"""The processes of `torch.distributed` that share one search. They never exchange weights."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

from torch import distributed

from torchtpa.utils.errors import InputError


class _Failure(NamedTuple):
    summary: str
    is_interrupt: bool


class Processes:
    """This process's place in a group. Without a group it is alone, and nothing is sent."""

    def __init__(self, group: Any = None) -> None:
        if group is not None and not isinstance(group, distributed.ProcessGroup):
            raise InputError(
                "process_group must be a group of torch.distributed that this process is in, such "
                f"as torch.distributed.group.WORLD, not {group!r}."
            )
        self.group, self.is_broken = group, False
        self.rank = 0 if group is None else distributed.get_rank(group)
        self.size = 1 if group is None else distributed.get_world_size(group)

    def gathered(self, message: Any) -> list[Any]:
        """Return every process's message, in the order of their ranks."""
        if self.size == 1:
            return [message]
        messages: list[Any] = [None] * self.size
        self.is_broken = True  # It stays so if the exchange itself fails, as when a process dies.
        distributed.all_gather_object(messages, message, self.group)
        failures = [(rank, one) for rank, one in enumerate(messages) if isinstance(one, _Failure)]
        self.is_broken = bool(failures)
        for rank, failure in () if isinstance(message, _Failure) else failures:
            if failure.is_interrupt:
                raise KeyboardInterrupt
            raise RuntimeError(f"Process {rank} of the search has failed: {failure.summary}")
        return messages

    def from_first(self, message: Any) -> Any:
        """Return the first process's message."""
        return self.gathered(None if self.rank else message)[0]

    @contextlib.contextmanager
    def failing_together(self) -> Iterator[None]:
        """Answer the others' next exchange with any exception from here, so that none waits."""
        try:
            yield
        except BaseException as error:
            if not self.is_broken:
                summary = f"{type(error).__name__}: {error}"
                self.gathered(_Failure(summary, isinstance(error, KeyboardInterrupt)))
            raise

    def __deepcopy__(self, memo: Any) -> "Processes":
        return self
