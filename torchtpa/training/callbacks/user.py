"""Tell the user's `callback` of each generation."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

from torchtpa.policies.policy import Policy
from torchtpa.training.build import Setup
from torchtpa.training.callbacks.base import Callback, Report
from torchtpa.utils.values import is_true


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
class UserCallback(Callback):
    """The adapter for the `callback` of `train`."""

    function: Callable[[Progress], Any]
    setup: Setup

    def update(self, report: Report) -> bool:
        progress = Progress(
            report.generation,
            report.env_steps,
            report.played.mean_return,
            self.setup.evaluator.last_return,
            report.played.sigma,
            partial(self.setup.portfolio.snapshot.as_policy, self.setup.policy),
        )
        return is_true(self.function(progress))
