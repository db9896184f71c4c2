"""Tell the user's `callback` of each generation."""

from collections.abc import Callable, Mapping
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
        generation: how many generations have been played.
        env_steps: how many steps they took.
        mean_return: the mean return of recent training episodes, which may have been cut short.
        eval_return: the policy's return in the last periodic evaluation, or None before the first.
        sigma: the step size.
        info: each number of the environment's `info`, averaged over the episodes that ended in this
            generation. A term of the reward is summed over an episode, and any other is its last.

    Example:
        >>> import torchtpa
        >>> stop = lambda progress: progress.generation == 2
        >>> torchtpa.train("Acrobot-v1", callback=stop, eval_episodes=2, quiet=True).generations
        2
    """

    generation: int
    env_steps: int
    mean_return: float
    eval_return: float | None
    sigma: float
    _make_policy: Callable[[], Policy] = field(repr=False, compare=False)
    info: Mapping[str, float] = field(default_factory=dict)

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
            report.played.info,
        )
        return is_true(self.function(progress))
