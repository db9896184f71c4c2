"""What a run prints: a live bar on a terminal, and plain lines elsewhere."""

import sys
import time
from pathlib import Path

import rich.console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from torchtpa import text
from torchtpa.cmaes.reasons import StopReason
from torchtpa.runs.result import TrainResult
from torchtpa.runs.score import Score
from torchtpa.training.watchers.base import Report, Watcher

LINE_SECONDS = 5.0
ENDINGS = {
    StopReason.TARGET: "Reached the target",
    StopReason.BUDGET: "Used the budget",
    StopReason.NO_FINITE_VALUE: "Gave up, as every episode met NaN or infinity,",
    StopReason.INTERRUPTED: "Interrupted and saved",
}


class Console(Watcher):
    def __init__(self, opening: list[str], folder: Path, resume_command: str) -> None:
        self.opening, self.folder, self.resume_command = opening, folder, resume_command
        self.bar: Progress | None = None
        self.next_line = 0.0
        self.last_eval = ""

    def start(self, generation: int, env_steps: int) -> None:
        for line in self.opening:
            self.say(line)
        if generation:
            self.say(f"Resuming after generation {generation:,}, at {env_steps:,} steps")
        if sys.stdout.isatty():
            columns = BarColumn(20), TextColumn("{task.description}", markup=False)
            self.bar = Progress(
                *columns, TimeElapsedColumn(), console=rich.console.Console(), refresh_per_second=4
            )
            self.task = self.bar.add_task("", total=1)
            self.bar.start()

    def update(self, report: Report) -> None:
        if report.score is not None:
            self.last_eval = f"  eval {report.score.mean:.5g}"
        line = (
            f"gen {report.generation:,}  steps {report.env_steps:,}  return "
            f"{report.played.mean_return:.5g}{self.last_eval}  sigma {report.metrics['sigma']:.3g}"
        )
        if self.bar is not None:
            self.bar.update(self.task, completed=min(report.budget_used, 0.999), description=line)
        elif time.monotonic() >= self.next_line:
            self.next_line = time.monotonic() + LINE_SECONDS
            self.say(line)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.stop()
            self.bar = None

    def finish(self, result: TrainResult, score: Score | None) -> None:
        self.close()
        self.say(
            f"{ENDINGS[result.stop_reason]} after {result.env_steps:,} steps, "
            f"{text.counted(result.generations, 'generation')} and {result.seconds:.1f} s"
        )
        folder = text.as_argument(self.folder)
        if score is None:
            self.say(f"Continue:    {self.resume_command}")
        else:
            solved = {True: " (solved)", False: " (not solved)", None: ""}[result.solved]
            broken = f", and {score.broken} more met NaN" if score.broken else ""
            self.say(
                f"Return:      {score.mean:.5g}, standard error {score.error:.2g}, over "
                f"{text.counted(score.episodes, 'fresh episode')}{broken}{solved}"
            )
        self.say(f"Run folder:  {self.folder}")
        self.say(
            f"Curves:      {text.command_line(text.program('tensorboard'), '--logdir', folder)}"
        )

    def say(self, line: str) -> None:
        encoding = sys.stdout.encoding or "utf-8"
        print(
            text.printable(line).encode(encoding, "backslashreplace").decode(encoding), flush=True
        )
