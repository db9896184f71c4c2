"""Tell the user's `callback` of each generation."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

from torchtpa.policies.policy import Policy
from torchtpa.training.search import PolicySearch
from torchtpa.training.watchers.base import Report, Watcher


@dataclass(frozen=True)
class Progress:
    """What a `callback` of `train` is told after each generation.

    Attributes:
        mean_return: of this generation's candidates. Their episodes may be shorter than whole ones.
        eval_return: of the search mean on whole, fresh episodes, when it was last checked.
    """

    generation: int
    env_steps: int
    mean_return: float
    eval_return: float | None
    sigma: float
    _make_policy: Callable[[], Policy] = field(repr=False, compare=False)

    @cached_property
    def policy(self) -> Policy:
        """The search mean after this generation, as a copy that is yours to keep."""
        return self._make_policy()


@dataclass
class Callback(Watcher):
    function: Callable[[Progress], Any]
    search: PolicySearch
    first_policy: Policy
    eval_return: float | None  # of the last check, which may be from before resuming

    def update(self, report: Report) -> bool:
        if report.score is not None:
            self.eval_return = report.score.mean
        progress = Progress(
            report.generation,
            report.env_steps,
            report.played.mean_return,
            self.eval_return,
            report.played.figures["search/sigma"],
            partial(self.search.contender.as_policy, self.first_policy),
        )
        return bool(self.function(progress))
