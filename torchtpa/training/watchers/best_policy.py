"""Keep the best policy so far in policy.pt."""

from dataclasses import dataclass
from typing import Any

from torchtpa.policies.file import policy_record
from torchtpa.policies.policy import Policy
from torchtpa.runs.folder import RunFolder
from torchtpa.training.judge import Contender, Judge
from torchtpa.training.search import PolicySearch
from torchtpa.training.watchers.base import Report, Watcher
from torchtpa.vector import Layout


@dataclass
class BestPolicy(Watcher):
    folder: RunFolder
    policy: Policy
    task: dict[str, Any]  # the settings that open it
    search: PolicySearch
    judge: Judge

    @property
    def leader(self) -> Contender:
        return self.judge.leader or self.search.contender

    def start(self, generation: int, env_steps: int) -> None:
        self.save(self.leader)

    def update(self, report: Report) -> None:
        if self.leader.generation == report.generation:
            self.save(self.leader)

    def save(self, contender: Contender) -> None:
        Layout.of(self.policy.network).write(contender.weights)
        self.policy.normalizer.set_moments(contender.moments)
        self.folder.write_policy(policy_record(self.policy) | {"task": self.task})
