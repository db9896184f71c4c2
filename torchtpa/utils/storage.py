"""Files that are whole or absent, and that can be opened without running code."""

import contextlib
import os
import time
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import filelock
import torch

import torchtpa
from torchtpa import compat
from torchtpa.utils.errors import InputError, warn

VERSIONS = {"format_version": compat.FORMAT, "torchtpa_version": torchtpa.__version__}
# These are the seconds to wait after each failed try at replacing a file.
PAUSES = (0.01, 0.03, 0.1, 0.3, 0.6, 1.0, 0.0)
# Without a stated interval, saving may take this share of the time.
SAVING_SHARE = 0.05


class InUse(PermissionError):
    """A file cannot be written, because another program has it open."""


@contextlib.contextmanager
def unless_in_use() -> Iterator[None]:
    """Turn a locked file into a warning, for a file that will be written again later."""
    try:
        yield
    except InUse as error:
        warn(f"{error} The search goes on.")


def write_atomically(path: Path, content: bytes) -> None:
    with _replacing(path) as file:
        file.write(content)


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _replace(partial, path)
    except FileNotFoundError:
        raise InputError(
            f"{path.name} cannot be written, as {path.parent} has been deleted or moved. "
            "Stop a run before you move its folder."
        ) from None
    finally:
        partial.unlink(missing_ok=True)


def _replace(partial: Path, path: Path) -> None:
    """Replace a file, and try again while Windows refuses because a reader has it open."""
    for pause in PAUSES:
        with contextlib.suppress(PermissionError):
            return os.replace(partial, path)
        time.sleep(pause)
    raise InUse(f"{path} cannot be replaced. Close the program that has it open.")


def save_record(path: Path, kind: str, record: dict[str, Any]) -> None:
    with _replacing(path) as file:
        try:
            torch.save({"kind": f"torchtpa {kind}", **VERSIONS, **record}, file)
        except RuntimeError as error:  # torch hides a full disk behind an obscure error of its own.
            raise error.__context__ or error from None


def load_record(path: Path, kind: str) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(f"There is no {kind} at {path}. Name the folder of a training run.")
    with path.open("rb") as file:
        record = _loaded(file)
    if record is None:
        raise InputError(
            f"{path} is damaged, or is not a torchtpa {kind}. Copy it again from its run folder."
        )
    found = record.get("kind") if isinstance(record, dict) else None
    if found != f"torchtpa {kind}":
        raise InputError(f"{path} is not a torchtpa {kind}. Name a run folder or its {kind}.pt.")
    with reading(path):
        return compat.upgraded_record(kind, record, path)


def _loaded(file: BinaryIO) -> Any:
    """Return what a file holds, or None if it is damaged."""
    try:
        with zipfile.ZipFile(file) as archive:
            if archive.testzip() is not None:  # torch does not verify the checksums.
                return None
        file.seek(0)
        with warnings.catch_warnings(action="ignore"):
            return torch.load(file, map_location="cpu", weights_only=True)
    except Exception:  # Damage takes many forms, and torch's own message advises loading unsafely.
        return None


@contextlib.contextmanager
def reading(origin: object) -> Iterator[None]:
    """Report a record with missing or misshapen parts as a damaged file."""
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise InputError(f"{origin} is damaged ({error!r}). Copy it again from its run.") from error


class CheckpointStore:
    """The one store of checkpoints: a file that one process holds, and writes now and then."""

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
        return load_record(self.path, self.kind)

    def write(self, record: dict[str, Any]) -> None:
        began = time.monotonic()
        save_record(self.path, self.kind, record)
        self.seconds = time.monotonic() - began
        self.due = began + (self.seconds / SAVING_SHARE if self.interval is None else self.interval)

    def close(self) -> None:
        self.lock.release()
