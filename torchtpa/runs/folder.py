"""The files of a run, and the lock that keeps a second process out of them."""

import itertools
import json
import time
from pathlib import Path
from typing import Any

from torchtpa.policies.file import POLICY_FILE
from torchtpa.settings.toml_files import format_toml
from torchtpa.utils import events, storage, text
from torchtpa.utils.errors import InputError
from torchtpa.utils.storage import CheckpointStore

CHECKPOINT_FILE, CONFIG_FILE, RESULT_FILE = "checkpoint.pt", "config.toml", "result.json"
PROGRESS_FILE = "progress.csv"
# This file lies in the folder above the runs of `train_many`.
SET_FILE = "seeds.json"
FILES = (CHECKPOINT_FILE, CONFIG_FILE, RESULT_FILE, POLICY_FILE, SET_FILE, PROGRESS_FILE)


class RunFolder:
    """A run's directory, locked for as long as it is open."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.checkpoints = CheckpointStore(path / CHECKPOINT_FILE, "checkpoint", path / ".lock")

    @classmethod
    def create(cls, out: str | None, task_name: str) -> "RunFolder":
        folder = cls(_unused_path(task_name) if out is None else Path(out).expanduser())
        found = (file for name in (*FILES, events.PATTERN) for file in folder.path.glob(name))
        if held := next(found, None):
            folder.close()
            resume = text.command_line("--resume", text.as_argument(folder.path))
            raise InputError(
                f"{folder.path} already holds a run ({held.name}). Choose another --out, or "
                f"continue that run with {resume}."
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

    def write_policy(self, record: dict[str, Any]) -> None:
        storage.save_record(self.path / POLICY_FILE, "policy", record)

    def write_config(self, settings: dict[str, Any]) -> None:
        content = format_toml(storage.VERSIONS | settings)
        storage.write_atomically(self.path / CONFIG_FILE, content.encode())

    def write_result(self, result: dict[str, Any]) -> None:
        content = json.dumps(result, indent=2, allow_nan=False) + "\n"
        storage.write_atomically(self.path / RESULT_FILE, content.encode())

    def drop_result(self) -> None:
        (self.path / RESULT_FILE).unlink(missing_ok=True)

    def close(self) -> None:
        self.checkpoints.close()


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
