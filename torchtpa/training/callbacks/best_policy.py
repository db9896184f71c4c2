"""Keep the best policy so far in policy.pt."""

from dataclasses import dataclass

from torchtpa.policies.file import policy_record
from torchtpa.policies.policy import Policy
from torchtpa.runs.folder import RunFolder, unless_in_use
from torchtpa.training.build import Setup
from torchtpa.training.callbacks.base import Callback, Report
from torchtpa.training.methods.base import Snapshot


@dataclass
class BestPolicy(Callback):
    """The callback that saves the evaluator's best snapshot whenever that changes."""

    setup: Setup
    folder: RunFolder

    @property
    def snapshot(self) -> Snapshot:
        evaluator = self.setup.evaluator
        return evaluator.best or evaluator.start or self.setup.portfolio.snapshot

    def start(self, generation: int, env_steps: int) -> None:
        self.save(self.snapshot)

    def update(self, report: Report) -> None:
        if self.snapshot.generation == report.generation:
            with unless_in_use():
                self.save(self.snapshot)

    def save(self, snapshot: Snapshot) -> Policy:
        policy = snapshot.as_policy(self.setup.policy)
        self.folder.write_policy(policy_record(policy))
        return policy
