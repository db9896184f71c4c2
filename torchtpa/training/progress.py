"""What a run prints: a live bar on a terminal, and plain lines elsewhere."""

import shutil
import sys
import time
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from torchtpa import text
from torchtpa.cmaes.reasons import StopReason
from torchtpa.policies.agents import Agent
from torchtpa.training.result import TrainResult
from torchtpa.training.resume import code_in
from torchtpa.training.run_folder import CONFIG_FILE
from torchtpa.training.score import Score
from torchtpa.training.search import PolicySearch
from torchtpa.training.settings import Settings, export_settings
from torchtpa.user_code import UNNAMED

LINE_SECONDS = 5.0
ENDINGS = {
    StopReason.TARGET: "Reached the target",
    StopReason.BUDGET: "Used the budget",
    StopReason.NO_FINITE_VALUE: "Gave up, as every episode met NaN or infinity,",
    StopReason.INTERRUPTED: "Interrupted and saved",
}


class Reporter:
    def __init__(self, settings: Settings, folder: Path) -> None:
        self.settings, self.folder = settings, folder
        self.bar: Progress | None = None
        self.next_line = 0.0
        self.last_eval = ""

    def start(self, task_name: str, search: PolicySearch) -> None:
        s = self.settings
        agent = s.agent if Agent(s.agent).is_preset else "your own"
        total, searched = len(search.space.origin), len(search.space.start)
        part = f" ({searched:,} searched)" if searched < total else ""
        self.say(
            f"{task_name}: {agent} policy of {total:,} parameters{part}, population "
            f"{s.popsize}, {s.step_size} from sigma {s.sigma:g}, seed {s.seed}"
        )
        limits = [f"a budget of {text.counted(s.max_steps, 'step')}"]
        limits += [text.counted(s.max_generations, "generation")] if s.max_generations else []
        limits += [f"{s.max_seconds:g} s"] if s.max_seconds else []
        limits += [f"a return of {s.target:g}"] if s.target not in (None, float("inf")) else []
        self.say(f"Stops at {' or '.join(limits)}. Writing to {self.folder}")
        if search.generation:
            self.say(
                f"Resuming after generation {search.generation:,}, at {search.env_steps:,} steps"
            )
        if not s.quiet and sys.stdout.isatty():
            columns = BarColumn(20), TextColumn("{task.description}", markup=False)
            self.bar = Progress(
                *columns, TimeElapsedColumn(), console=Console(), refresh_per_second=4
            )
            self.task = self.bar.add_task("", total=1)
            self.bar.start()

    def update(self, search: PolicySearch, mean: float, score: Score | None, done: float) -> None:
        if score is not None:
            self.last_eval = f"  eval {score.mean:.5g}"
        line = (
            f"gen {search.generation:,}  steps {search.env_steps:,}  return {mean:.5g}"
            f"{self.last_eval}  sigma {search.es.sigma:.3g}"
        )
        if self.bar is not None:
            self.bar.update(self.task, completed=min(done, 0.999), description=line)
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
            self.say(f"Continue:    {resume_command(self.settings, self.folder)}")
        else:
            solved = {True: " (solved)", False: " (not solved)", None: ""}[result.solved]
            broken = f", and {score.broken} more met NaN" if score.broken else ""
            self.say(
                f"Return:      {score.mean:.5g}, standard error {score.error:.2g}, over "
                f"{text.counted(score.episodes, 'fresh episode')}{broken}{solved}"
            )
        self.say(f"Run folder:  {self.folder}")
        self.say(f"Curves:      {text.command_line(_program('tensorboard'), '--logdir', folder)}")

    def say(self, line: str) -> None:
        if not self.settings.quiet:
            encoding = sys.stdout.encoding or "utf-8"
            print(
                text.printable(line).encode(encoding, "backslashreplace").decode(encoding),
                flush=True,
            )


def resume_command(settings: Settings, folder: Path) -> str:
    words = [_program("torchtpa"), "train", "--resume", text.as_argument(folder)]
    stored = export_settings(settings)
    if code_in(stored):
        if UNNAMED in str(stored):
            return f"torchtpa.train(..., resume={str(folder)!r}), with your objects again"
        words += ["--config", text.as_argument(folder / CONFIG_FILE)]
    return text.command_line(*words, *(["--ray", settings.ray] if settings.ray else []))


def _program(name: str) -> str:
    """With its path where the virtual environment is not active, as under `make train`."""
    beside = shutil.which(name, path=Path(sys.executable).parent)
    if beside is None or beside == shutil.which(name):
        return name
    path = Path(beside)
    return str(path.relative_to(Path.cwd()) if path.parent.parent.parent == Path.cwd() else path)
