"""The yardstick of the trainer's defaults: a row for each task of the suite, and one mean score.

Tune on seeds from 101 up, and report 1 to 5. Rows that are on file for a commit are not run again.
One seed takes about five minutes of one core.
"""

import measuring  # isort: skip

import contextlib
import io
import itertools
import math
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from typing import Any
from unittest import mock

from measuring import Row
from suite import TASKS

import torchtpa

NOTHING = "nothing"
SEGMENTS = "torchtpa.training.methods.segments"
# A rule is switched off by some settings, or by replacing the names that have dots.
RULES: dict[str, dict[str, Any]] = {
    NOTHING: {},
    "forgetting": {"memory": True},
    "the turn of whole episodes": {"fitness": "segment"},
    "the discount by the time limit": {
        "torchtpa.training.config.SHORTEST_LOOK": 100,
        "torchtpa.training.config.LONGEST_LOOK": 100,
    },
    "the segments' length by the inputs' change": {
        f"{SEGMENTS}.search.Segments.length": property(lambda search: 4)
    },
    "σ by evidence": {f"{SEGMENTS}.noise.GAIN": 0.0, f"{SEGMENTS}.noise.SHARE_GAIN": 0.0},
    "σ's floor": {f"{SEGMENTS}.noise.FLOOR": 0.0},
    "the probes": {f"{SEGMENTS}.update.verdict_of": lambda gains: 0.0},
    "the pull on clipped outputs": {f"{SEGMENTS}.update.PULL": 0.0},
}


def trained(task: str, seed: int, off: str, commit: str) -> Row:
    """Train with no preset and no target, and score the policy on fresh episodes."""
    make, steps, *_, episodes = TASKS[task]
    settings: dict[str, Any] = {"max_steps": steps, "target": math.inf, "no_preset": True}
    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        for name, value in RULES[off].items():
            if "." in name:
                stack.enter_context(mock.patch(name, value))
            else:
                settings[name] = value
        folder, began = stack.enter_context(tempfile.TemporaryDirectory()), time.process_time()
        result = torchtpa.train(make, seed=seed, out=folder, quiet=True, **settings)
        seconds = time.process_time() - began
        score = torchtpa.evaluate(result.policy, make, episodes=episodes, seed=seed)
    return {"return": score.mean, "seconds": seconds}


def run_at(commit: str, arguments: list[str]) -> None:
    """Run this benchmark on the package as an earlier commit had it."""
    archive = subprocess.check_output(["git", "archive", commit], cwd=measuring.DOCS.parent)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        environment = os.environ | {"PYTHONPATH": folder, "TORCHTPA_COMMIT": commit}
        subprocess.run([sys.executable, __file__, *arguments], env=environment, check=True)


def median_returns(rows: list[Row], tasks: list[str]) -> dict[str, float]:
    return {
        task: statistics.median(row["return"] for row in measuring.select(rows, task=task))
        for task in tasks
    }


def show(columns: dict[str, dict[str, float]], tasks: list[str]) -> None:
    """Print each task's median return with its score, and then the mean and the worst score."""

    def line(label: str, cells: list[str]) -> None:
        print(f"{label:28}" + "".join(f"{cell[:24]:>26}" for cell in cells))

    line("", list(columns))
    scores = [{t: TASKS[t].score(value) for t, value in c.items()} for c in columns.values()]
    for task in tasks:
        pairs = zip(columns.values(), scores, strict=True)
        line(task, [f"{returns[task]:,.2f}  {own[task]:.2f}" for returns, own in pairs])
    line("mean score", [f"{statistics.fmean(own.values()):.3f}" for own in scores])
    line("worst score", [f"{min(own.values()):.3f}" for own in scores])


def main() -> None:
    parser = measuring.jobs_parser(__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3, 4, 5])
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS), metavar="TASK")
    parser.add_argument("--off", nargs="+", choices=RULES, default=[], help="rules to switch off")
    parser.add_argument("--against", metavar="COMMIT", help="an earlier commit to set beside")
    flags = parser.parse_args()
    variants = {f"without {off}": (measuring.COMMIT, off) for off in flags.off}
    variants = {measuring.COMMIT: (measuring.COMMIT, NOTHING)} | variants
    jobs = [
        {"task": task, "seed": seed, "off": off, "commit": commit}
        for (commit, off), seed, task in itertools.product(
            variants.values(), flags.seeds, flags.tasks
        )
    ]
    measuring.run_jobs("suite", jobs, trained, flags.processes)
    if flags.against:
        same = "--processes", flags.processes, "--seeds", *flags.seeds, "--tasks", *flags.tasks
        run_at(flags.against, list(map(str, same)))
        variants[flags.against] = flags.against, NOTHING
    rows = [row for row in measuring.read_rows("suite") if row["seed"] in flags.seeds]
    columns = {
        label: median_returns(measuring.select(rows, commit=commit, off=off), flags.tasks)
        for label, (commit, off) in variants.items()
    }
    show(columns, flags.tasks)


if __name__ == "__main__":
    main()
