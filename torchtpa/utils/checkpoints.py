"""The one store of checkpoints: a file that one process holds, and writes now and then."""

import time
from pathlib import Path
from typing import Any

import filelock

from torchtpa.utils import storage
from torchtpa.utils.errors import InputError

# Without a stated interval, saving may take this share of the time.
SAVING_SHARE = 0.05


class CheckpointStore:
    """A checkpoint's file, which is locked for as long as this is open."""

    def __init__(self, path: Path, kind: str, lock: Path) -> None:
        self.path, self.kind = path, kind
        self.interval: float | None = None  # the seconds between two checkpoints
        self.due = self.seconds = 0.0  # when to write next, and how long the last write took
        # The system releases the lock if this process dies.
        self.lock = filelock.FileLock(lock, blocking=False)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self.lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"Another process is using {path}. Stop it first, or write somewhere else."
            ) from None
        except OSError as error:
            raise InputError(
                f"{path.parent} cannot hold a checkpoint: {error.strerror}. Choose another folder."
            ) from None

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self.due

    def read(self) -> dict[str, Any]:
        return storage.load_record(self.path, self.kind)

    def write(self, record: dict[str, Any]) -> None:
        began = time.monotonic()
        storage.save_record(self.path, self.kind, record)
        self.seconds = time.monotonic() - began
        self.due = began + (self.seconds / SAVING_SHARE if self.interval is None else self.interval)

    def close(self) -> None:
        self.lock.release()
