"""The training loop."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from torchtpa.cmaes.reasons import StopReason
from torchtpa.rollouts.interface import Rollouts
from torchtpa.training.judge import Judge
from torchtpa.training.search import PolicySearch
from torchtpa.training.stopper import Stopper
from torchtpa.training.watchers.base import Report, Watcher


@dataclass
class Loop:
    search: PolicySearch
    rollouts: Rollouts
    judge: Judge
    stopper: Stopper
    watchers: Sequence[Watcher]

    def run(self, check_signals: Callable[[], None]) -> StopReason:
        search, stopper = self.search, self.stopper
        while (reason := stopper.reason()) is None:
            check_signals()
            batch = search.ask()
            outcome = self.rollouts.run(replace(batch, deadline=stopper.deadline))
            played = search.tell(outcome)
            if played is None:  # the generation has another batch
                continue

            score = self.judge.review(search.contender, search.env_steps, played.promise)
            report = Report(
                search.generation, search.env_steps, stopper.budget_used(), played, score
            )
            wishes = [watcher.update(report) for watcher in self.watchers]
            if any(wishes):
                return StopReason.CALLBACK
        return reason
