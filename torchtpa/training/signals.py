"""Ctrl-C and SIGTERM as an exception in the middle of a generation, but never while saving."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


class Signals(contextlib.ExitStack):
    """The signal handlers of a run."""

    received: int | None = None
    raising = False

    def __enter__(self) -> "Signals":
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                before = signal.signal(number, self._handle)
                self.callback(signal.signal, number, signal.SIG_DFL if before is None else before)
        return self

    @contextlib.contextmanager
    def interruptible(self) -> Iterator[None]:
        self.raising = True
        try:
            yield
        finally:
            self.raising = False

    def check(self) -> None:
        """Raise the exception of a signal that has not stopped the run yet.

        The signal may have come while a checkpoint was saved, or the environment may have caught
        its exception.
        """
        if self.received is not None:
            raise KeyboardInterrupt

    def _handle(self, number: int, frame: Any) -> None:
        self.received = number
        if self.raising:
            self.raising = False  # A second signal must not interrupt the clean-up.
            raise KeyboardInterrupt
