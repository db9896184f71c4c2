"""What a callback is told, and when."""

from dataclasses import dataclass

from torchtpa.runs.result import TrainResult
from torchtpa.runs.score import Score
from torchtpa.training.methods.base import GenerationStats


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
