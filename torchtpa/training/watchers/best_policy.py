"""Keep the best policy so far in policy.pt."""

from dataclasses import dataclass

from torchtpa.policies.file import policy_record
from torchtpa.policies.policy import Policy
from torchtpa.runs.folder import RunFolder, unless_in_use
from torchtpa.training.judge import Contender, Judge
from torchtpa.training.search import PolicySearch
from torchtpa.training.watchers.base import Report, Watcher


@dataclass
class BestPolicy(Watcher):
    folder: RunFolder
    first_policy: Policy
    search: PolicySearch
    judge: Judge

    @property
    def leader(self) -> Contender:
        return self.judge.leader or self.judge.start or self.search.contender

    def start(self, generation: int, env_steps: int) -> None:
        self.save(self.leader)

    def update(self, report: Report) -> None:
        if self.leader.generation == report.generation:
            with unless_in_use():
                self.save(self.leader)

    def save(self, contender: Contender) -> Policy:
        policy = contender.as_policy(self.first_policy)
        self.folder.write_policy(policy_record(policy))
        return policy
