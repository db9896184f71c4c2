"""Keep checkpoint.pt up to date."""

import time
from dataclasses import dataclass
from typing import Any

from torchtpa.runs.folder import RunFolder, unless_in_use
from torchtpa.training.judge import Judge
from torchtpa.training.search import PolicySearch
from torchtpa.training.stopper import Stopper
from torchtpa.training.watchers.base import Report, Watcher
from torchtpa.training.watchers.board import Board


@dataclass
class Checkpoints(Watcher):
    """They hold the state between two generations. A generation that is cut short, by a signal,
    a fault or a crash, is played again whole, which is what makes resuming exact.
    """

    folder: RunFolder
    fixed: dict[str, Any]  # the part of a checkpoint that never changes
    interval: float  # seconds
    search: PolicySearch
    judge: Judge
    stopper: Stopper
    board: Board

    def prepare_folder(self) -> None:
        self._snapshot()
        self.folder.write_checkpoint(self.state)  # first, so that whatever follows can be resumed
        self.folder.drop_result()
        self.folder.write_config(self.fixed["settings"])
        self.saved_at = time.monotonic()

    def update(self, report: Report) -> None:
        self._snapshot()
        if time.monotonic() - self.saved_at >= self.interval:
            with unless_in_use():
                self.save()

    def save(self) -> None:
        self.board.events.sync()  # the curves must be on disk before a checkpoint vouches for them
        self.folder.write_checkpoint(self.state)
        self.saved_at = time.monotonic()

    def go_back(self) -> None:
        """Drop the generation that is under way, and save."""
        self.restore(self.state)
        self._snapshot()
        self.save()

    def restore(self, state: dict[str, Any]) -> None:
        self.search.restore(state["search"])
        self.judge.restore(state["judge"])

    def _snapshot(self) -> None:
        self.state: dict[str, Any] = self.fixed | {
            "search": self.search.export(),
            "judge": self.judge.export(),
            "seconds": self.stopper.seconds,
        }
