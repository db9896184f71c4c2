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
    score: Score | None  # if the search mean was checked in this generation


class Callback:
    """The hooks of a training run."""

    def start(self, generation: int, env_steps: int) -> None:
        """Before the first generation. Neither number is 0 when a run resumes."""

    def wait(self, steps: int, episodes: int) -> None:
        """Often during that generation, with the steps and episodes since the last call."""

    def update(self, report: Report) -> bool | None:
        """After each generation. True stops the run."""

    def finish(self, result: TrainResult, score: Score | None, notes: list[str]) -> None:
        """Unless the run ends in an exception. An interrupted one has no score."""

    def close(self) -> None:
        """However the run ends, if `start` has returned."""
