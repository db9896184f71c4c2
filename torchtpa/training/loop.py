"""The training loop."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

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
        search = self.search
        while (reason := self.stopper.reason()) is None:
            check_signals()
            batch = search.ask()
            outcome = self.rollouts.run(batch)
            played = search.tell(outcome)
            if played is None:  # the probes are a batch of their own
                continue

            score = self.judge.review(search.contender, search.env_steps, played.promise)
            used, metrics = self.stopper.budget_used(), search.es.metrics()
            report = Report(search.generation, search.env_steps, used, played, metrics, score)
            for watcher in self.watchers:
                watcher.update(report)
        return reason
