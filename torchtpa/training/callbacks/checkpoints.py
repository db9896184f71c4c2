"""Keep checkpoint.pt up to date."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from torchtpa.runs.folder import RunFolder, unless_in_use
from torchtpa.training.callbacks.base import Callback, Report
from torchtpa.training.callbacks.tensorboard import TensorBoard


class Saved(Protocol):
    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: Mapping[str, Any]) -> None: ...


@dataclass
class Checkpoints(Callback):
    """The callback that writes checkpoints.

    A checkpoint holds the state between two generations. So a generation that a signal, an
    exception or a crash cuts short is played again from its start.
    """

    trainer: Saved
    folder: RunFolder
    interval: float  # seconds
    board: TensorBoard

    def prepare_folder(self) -> None:
        self.state = self.trainer.state_dict()
        # The checkpoint comes first, so that whatever follows can be resumed.
        self.folder.write_checkpoint(self.state)
        self.folder.drop_result()
        self.folder.write_config(self.state["settings"])
        self.saved_at = time.monotonic()

    def update(self, report: Report) -> None:
        self.state = self.trainer.state_dict()
        if time.monotonic() - self.saved_at >= self.interval:
            with unless_in_use():
                self.save()

    def save(self) -> None:
        # A checkpoint says that the curves before it are complete, so they must be on disk.
        self.board.events.sync()
        self.folder.write_checkpoint(self.state)
        self.saved_at = time.monotonic()

    def go_back(self) -> None:
        """Drop the generation that is under way, and save."""
        self.trainer.load_state_dict(self.state)
        self.state = self.trainer.state_dict()
        self.save()
