"""The files of a run, and the lock that keeps a second process out of them."""

import contextlib
import itertools
import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from torchtpa.policies.file import POLICY_FILE
from torchtpa.settings.toml_files import format_toml
from torchtpa.utils import events, storage, text
from torchtpa.utils.errors import InputError, warn

CHECKPOINT_FILE, CONFIG_FILE, RESULT_FILE = "checkpoint.pt", "config.toml", "result.json"
PROGRESS_FILE = "progress.csv"
# This file lies in the folder above the runs of `train_many`.
SET_FILE = "seeds.json"


class RunFolder:
    """A run's directory, locked for as long as it is open."""

    def __init__(self, path: Path) -> None:
        self.path, self.config = path, b""
        # The system releases the lock if this process dies.
        self.lock = filelock.FileLock(path / ".lock")
        try:
            path.mkdir(parents=True, exist_ok=True)
            self.lock.acquire(blocking=False)
        except filelock.Timeout:
            raise InputError(
                f"Another process is training in {path}. Stop it first, or use another folder."
            ) from None
        except OSError as error:
            raise InputError(
                f"{path} cannot be a run folder: {error.strerror}. Choose another with --out."
            ) from None

    @classmethod
    def create(cls, out: str | None, task_name: str) -> "RunFolder":
        folder = cls(_unused_path(task_name) if out is None else Path(out).expanduser())
        names = (
            CHECKPOINT_FILE,
            CONFIG_FILE,
            RESULT_FILE,
            POLICY_FILE,
            SET_FILE,
            PROGRESS_FILE,
            events.PATTERN,
        )
        held = next((file.name for name in names for file in folder.path.glob(name)), None)
        if held:
            folder.close()
            resume = text.command_line("--resume", text.as_argument(folder.path))
            raise InputError(
                f"{folder.path} already holds a run ({held}). Choose another --out, or continue "
                f"that run with {resume}."
            )
        return folder

    @classmethod
    def reopen(cls, path: str) -> "RunFolder":
        folder = Path(path).expanduser()
        folder = folder.parent if folder.name == CHECKPOINT_FILE and folder.is_file() else folder
        if (folder / SET_FILE).is_file():
            raise InputError(f"{folder} holds a set of seeds. Resume it with train_many.")
        if not (folder / CHECKPOINT_FILE).is_file():
            raise InputError(
                f"There is no {CHECKPOINT_FILE} in {folder}, so nothing to resume. "
                "Check the path, or start the run with --out."
            )
        return cls(folder)

    def has_checkpoint(self) -> bool:
        return (self.path / CHECKPOINT_FILE).is_file()

    def read_checkpoint(self) -> dict[str, Any]:
        return storage.load_record(self.path / CHECKPOINT_FILE, "checkpoint")

    def write_checkpoint(self, record: dict[str, Any]) -> None:
        storage.save_record(self._file(CHECKPOINT_FILE), "checkpoint", record)

    def write_policy(self, record: dict[str, Any]) -> None:
        storage.save_record(self._file(POLICY_FILE), "policy", record)

    def write_config(self, settings: dict[str, Any]) -> None:
        self.config = format_toml(storage.VERSIONS | settings).encode()
        storage.write_atomically(self.path / CONFIG_FILE, self.config)

    def write_result(self, result: dict[str, Any]) -> None:
        content = json.dumps(result, indent=2, allow_nan=False) + "\n"
        storage.write_atomically(self._file(RESULT_FILE), content.encode())

    def drop_result(self) -> None:
        (self.path / RESULT_FILE).unlink(missing_ok=True)

    def _file(self, name: str) -> Path:
        if self.config and not (self.path / CONFIG_FILE).exists():
            warn(
                f"{self.path} was deleted or moved during the run, and is written again without "
                "its earlier curves. Stop a run before you delete it."
            )
            self.path.mkdir(parents=True, exist_ok=True)
            self.lock.release()
            self.lock.acquire(blocking=False)
            storage.write_atomically(self.path / CONFIG_FILE, self.config)
        return self.path / name

    def close(self) -> None:
        self.lock.release()


@contextlib.contextmanager
def unless_in_use() -> Iterator[None]:
    """Turn a locked file into a warning, since the file will be written again later."""
    try:
        yield
    except storage.InUse as error:
        warn(f"{error} Training goes on.")


def _unused_path(task_name: str) -> Path:
    stem = text.folder_name(Path(task_name).name if ".py:" in task_name else task_name)
    stem += time.strftime("-%Y%m%d-%H%M%S")
    for number in itertools.count(1):
        path = Path("runs", stem if number == 1 else f"{stem}-{number}")
        try:
            path.mkdir(parents=True)
        except FileExistsError:
            continue
        except OSError:
            pass  # RunFolder reports the error.
        break
    return path
