"""What a callback is told and when, and the adapter for the user's own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

from torchtpa.policies.policy import Policy
from torchtpa.runs.result import TrainResult
from torchtpa.runs.score import Score
from torchtpa.training.build import Setup
from torchtpa.training.methods.base import GenerationStats
from torchtpa.utils.values import is_true


@dataclass(frozen=True)
class Report:
    """What callbacks are told after each generation."""

    generation: int
    env_steps: int
    budget_used: float
    played: GenerationStats
    score: Score | None  # the mean's score, if it was evaluated in this generation


class Callback:
    """The hooks of a training run."""

    def start(self, generation: int, env_steps: int) -> None:
        """React before the first generation. Neither number is 0 when a run resumes."""

    def wait(self, steps: int, episodes: int) -> None:
        """React during the first generation, to the steps and episodes since the last call."""

    def update(self, report: Report) -> bool | None:
        """React after each generation. Returning True stops the run."""

    def finish(self, result: TrainResult, score: Score | None, notes: list[str]) -> None:
        """React to the end of a run, unless that is an exception.

        An interrupted run has no score.
        """

    def close(self) -> None:
        """Release what `start` opened. This is called however the run ends."""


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
