"""Keep checkpoint.pt and policy.pt up to date."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torchtpa.policies.file import policy_record
from torchtpa.policies.policy import Policy
from torchtpa.runs.folder import RunFolder
from torchtpa.training.build import Setup
from torchtpa.training.callbacks.base import Callback, Report
from torchtpa.training.callbacks.history import History
from torchtpa.training.methods.base import Snapshot
from torchtpa.utils.storage import unless_in_use


@dataclass
class Saving(Callback):
    """The callback that writes checkpoints, and the best policy whenever that changes.

    A checkpoint holds the state between two generations. So a generation that a signal, an
    exception or a crash cuts short is played again from its start.
    """

    setup: Setup
    folder: RunFolder
    history: History
    present_state: Callable[[], dict[str, Any]]

    @property
    def best(self) -> Snapshot:
        evaluator = self.setup.evaluator
        return evaluator.best or evaluator.start or self.setup.portfolio.snapshot

    def prepare_folder(self) -> None:
        self.state = self.present_state()
        self.folder.checkpoints.interval = self.setup.settings.checkpoint_seconds
        # The checkpoint comes first, so that whatever follows can be resumed.
        self.folder.checkpoints.write(self.state)
        self.folder.drop_result()
        self.folder.write_config(self.state["settings"])

    def start(self, generation: int, env_steps: int) -> None:
        self.save_policy(self.best)

    def update(self, report: Report) -> None:
        self.state = self.present_state()
        with unless_in_use():
            if self.best.generation == report.generation:
                self.save_policy(self.best)
        with unless_in_use():
            if self.folder.checkpoints.is_due:
                self.save_checkpoint()

    def save_checkpoint(self) -> None:
        self.history.recorder.sync()
        self.folder.checkpoints.write(self.state)

    def save_policy(self, snapshot: Snapshot) -> Policy:
        policy = snapshot.as_policy(self.setup.policy)
        self.folder.write_policy(policy_record(policy))
        return policy
