"""Let a search carry on after any kill: its state now and then, and each value as it comes."""

import contextlib
import functools
import json
import os
import struct
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchtpa.optimize.evaluation.failures import Failed
from torchtpa.utils.errors import InputError
from torchtpa.utils.storage import CheckpointStore

ENTRY = struct.Struct("<qId")  # which evaluation it was, a checksum of its point, and its value


class Checkpoint(contextlib.ExitStack):
    """A checkpoint with a write-ahead log of the values found since its last state.

    A resumed search asks for the same points again, and finds their values in the log.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__()
        self.path = Path(path).expanduser()
        self.store = CheckpointStore(self.path, "search", lock=Path(f"{self.path}.lock"))
        self.callback(self.store.close)
        self.journal = self.enter_context(Path(f"{self.path}.values").open("a+b", buffering=0))  # noqa: SIM115
        self.journal.seek(0)
        content = self.journal.read() if self.path.exists() else b""
        # A kill may have left the last entry incomplete.
        whole = len(content) - len(content) % ENTRY.size
        self.journal.truncate(whole)
        self.known = {(at, point): value for at, point, value in ENTRY.iter_unpack(content[:whole])}
        self.errors = Path(f"{self.path}.errors")  # the texts of the journal's failed trials
        # The file may be missing, or its last line incomplete.
        with contextlib.suppress(OSError, ValueError):
            for at, point, error in map(json.loads, self.errors.read_text().splitlines()):
                if (at, point) in self.known:
                    self.known[at, point] = Failed.by(error)

    @functools.cached_property
    def stored(self) -> dict[str, Any] | None:
        return self.store.read() if self.path.exists() else None

    def save(self, state: Callable[[], dict[str, Any]], evaluations: int, now: bool) -> None:
        if now or self.store.is_due:
            self.store.write(state())
            self.known = {key: value for key, value in self.known.items() if key[0] >= evaluations}
            if not self.known:
                self._empty_journal()

    def keys(self, points: Tensor, first: int) -> list[tuple[int, int]]:
        rows = points.cpu().contiguous().view(torch.uint8).numpy()
        return [(first + row, zlib.crc32(point)) for row, point in enumerate(rows)]

    def note(self, key: tuple[int, int], value: float) -> None:
        if isinstance(value, Failed):
            with self.errors.open("a") as file:
                file.write(json.dumps([*key, value.error]) + "\n")
        self.journal.write(ENTRY.pack(*key, value))

    def discard(self) -> None:
        self.path.unlink(missing_ok=True)
        self._empty_journal()

    def _empty_journal(self) -> None:
        self.journal.truncate(0)
        self.errors.unlink(missing_ok=True)


def refuse_differences(differs: Mapping[str, Any]) -> None:
    """Raise if a checkpoint differs from this call in any of the named arguments."""
    if names := [name for name, has_changed in differs.items() if has_changed]:
        raise InputError(
            f"The checkpoint differs in {' and '.join(names)}. Give that as it was, or name a "
            "new file."
        )
