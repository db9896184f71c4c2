"""What a run prints."""

import math
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from torchtpa.cmaes.reasons import StopReason
from torchtpa.runs.result import SOLVED, TrainResult
from torchtpa.runs.score import Score
from torchtpa.training import describing
from torchtpa.training.build import Setup
from torchtpa.training.callbacks.base import Callback, Report
from torchtpa.utils import text
from torchtpa.utils.progress import open_bar
from torchtpa.utils.text import counted, duration, say

SLOW_SECONDS = 2.0  # A quicker generation needs no progress report.
ENDINGS = {
    StopReason.TARGET: "Reached the target",
    StopReason.BUDGET: "Used the budget",
    StopReason.NO_FINITE_VALUE: "Gave up, as every episode met NaN or infinity,",
    StopReason.INTERRUPTED: "Interrupted and saved",
    StopReason.CALLBACK: "Stopped by the callback",
}


class FirstGeneration:
    """The progress of the first generation that this process plays."""

    def __init__(self, setup: Setup) -> None:
        count, search = setup.workers.count, setup.portfolio.search
        self.setup, self.began = setup, time.monotonic()
        self.episodes, self.most_steps = search.workload
        self.steps = self.ended = 0
        workers = count if isinstance(count, int) else 1
        # Workers tell of nothing until their part is played, so the clock stands in for them.
        self.longest = self.most_steps * setup.named.info.step_seconds / workers or math.inf

    def count(self, steps: int, episodes: int) -> tuple[float, str] | None:
        """Count some progress.

        Once the wait is long, return the share that is done and a line about it.
        """
        self.steps, self.ended = self.steps + steps, self.ended + episodes
        seconds = time.monotonic() - self.began
        if seconds < SLOW_SECONDS:
            return None
        done = max(self.steps / self.most_steps, self.ended / self.episodes)
        done = min(done or seconds / self.longest, 0.99)
        line = f"gen {self.setup.portfolio.run.generation + 1:,} is {done:.0%} played"
        left = f", about {duration(seconds * (1 - done) / done)} left" if done >= 0.005 else ""
        return done, f"{line} after {duration(seconds)}{left}"

    def forecast(self, seconds: float, steps: int) -> str | None:
        """Say how long the budget will take, from one generation's seconds and steps."""
        s, run = self.setup.settings, self.setup.portfolio.run
        left = min(
            (s.max_steps - run.env_steps) / max(steps, 1),
            (s.max_generations or math.inf) - run.generation,
            (s.max_seconds or math.inf) / seconds - 1,
        )
        if seconds < SLOW_SECONDS or left <= 0:
            return None
        return (
            f"That generation took {duration(seconds)}. At this rate the rest of the budget takes "
            f"about {duration(left * seconds)}."
        )


@dataclass
class Console(Callback):
    """The callback that prints the opening lines, the progress bar and the result."""

    setup: Setup
    folder: Path
    last_eval: str = ""
    first: FirstGeneration | None = None

    def start(self, generation: int, env_steps: int) -> None:
        for line in describing.opening_lines(self.setup, self.folder):
            say(line)
        if generation:
            say(f"Resuming after generation {generation:,}, at {env_steps:,} steps")
        self.bar = open_bar(sys.stdout)

    def wait(self, steps: int, episodes: int) -> None:
        self.first = self.first or FirstGeneration(self.setup)
        if shown := self.first.count(steps, episodes):
            self.bar.show(*shown)

    def update(self, report: Report) -> None:
        played, first, self.first = report.played, self.first, None
        if first and (forecast := first.forecast(played.seconds, played.steps)):
            say(forecast)
        for note in played.notes:
            say(f"gen {report.generation:,}: {note}")
        if report.score is not None:
            self.last_eval = f"  eval {report.score.mean:.5g}"
        caveats = [f"first {played.horizon:,} steps"] if played.was_cut_short else []
        caveats += ["of the turn of whole episodes"] if played.on_trial else []
        caveats += describing.caveats(self.setup)
        caveat = f" ({', '.join(caveats)})" if caveats else ""
        mean = f"{played.mean_return:.5g}" if len(played.returns) else "not yet known"
        self.bar.show(
            report.budget_used,
            f"gen {report.generation:,}  steps {report.env_steps:,}  "
            f"return {mean}{caveat}{self.last_eval}  "
            f"sigma {played.sigma:.3g}",
        )

    def finish(self, result: TrainResult, score: Score | None, notes: list[str]) -> None:
        self.close()
        say(
            f"{ENDINGS[result.stop_reason]} after {result.env_steps:,} steps, "
            f"{counted(result.generations, 'generation')} and {result.seconds:.1f} s"
        )
        if score is None:
            say(f"Continue:    {describing.resume_command(self.setup, self.folder)}")
        elif not score.episodes + score.broken:
            say("Return:      not scored")
        else:
            broken = f", and {score.broken} more met NaN" if score.broken else ""
            cut = f"; the time limit cut {score.cut} short" if score.cut else ""
            say(
                f"Return:      {score.mean:.5g}, standard error {score.error:.2g}, over "
                f"{counted(score.episodes, 'fresh episode')}{broken}{cut}{SOLVED[result.solved]}"
            )
            say(f"Worst tenth: {score.worst_tenth:.5g}")
            if score.success_rate is not None:
                say(f"Successes:   {100 * score.success_rate:.3g} %")
        for note in notes:
            say(note)
        if result.stop_reason is StopReason.BUDGET and result.generations:
            for line in describing.outlook(self.setup, self.folder):
                say(line)
        say(f"Run folder:  {self.folder}")
        words = text.program("tensorboard"), "--logdir", text.as_argument(self.folder)
        say(f"Curves:      {text.command_line(*words)}")

    def close(self) -> None:
        self.bar.close()
