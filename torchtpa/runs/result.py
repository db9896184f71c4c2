"""What `train` and `train_many` return, and result.json."""

import contextlib
import json
import math
import os
import platform
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gymnasium
import numpy
import torch

import torchtpa
from torchtpa.cmaes.reasons import StopReason
from torchtpa.policies.policy import Policy
from torchtpa.runs import plots
from torchtpa.runs.folder import SET_FILE
from torchtpa.runs.score import Score
from torchtpa.utils import display, figures
from torchtpa.utils.errors import InputError
from torchtpa.utils.storage import VERSIONS, write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SOLVED = {True: " (solved)", False: " (not solved)", None: ""}
WANTED_CONFIDENCE = 0.95


@dataclass(frozen=True)
class TrainResult:
    """The outcome of `train`.

    Attributes:
        run_dir: the run folder.
        policy: the policy that was chosen and saved.
        eval_return: the policy's mean return on episodes that played no part in training or
            choosing it. None if the run was interrupted, or every episode met NaN.
        env_steps: training steps, probes included and evaluation not.
        solved: whether `eval_return` is at the task's threshold or above, and no episode met NaN;
            None without a threshold.
        history: the curves, as columns of equal length with an entry for each generation.
        worst_tenth: the mean of the worst tenth of the returns behind `eval_return`.
        success_rate: the share of those episodes whose `info` last had a true `is_success` or
            `success`; None if it has neither.

    Example:
        >>> import torchtpa
        >>> result = torchtpa.train("CartPole-v1", max_steps=2000, quiet=True)
        >>> (result.run_dir / "policy.pt").exists(), "return/eval" in result.history
        (True, True)
    """

    run_dir: Path
    policy: Policy = field(repr=False)
    eval_return: float | None
    env_steps: int
    generations: int
    seconds: float
    stop_reason: StopReason
    solved: bool | None
    history: dict[str, list[float]] = field(default_factory=dict, repr=False, compare=False)
    worst_tenth: float | None = None
    success_rate: float | None = None

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Show the returns and σ against steps, or write them to a .png, .svg or .pdf."""
        return figures.present(
            plots.draw({self.run_dir.name: [plots.curves_in(self.history)]}), path, self.run_dir
        )

    def _repr_html_(self) -> str:
        score = "not scored" if self.eval_return is None else f"{self.eval_return:.5g}"
        return display.html_table(
            {
                "return": score + SOLVED[self.solved],
                "steps": f"{self.env_steps:,}, in {self.seconds:.1f} s",
                "stop reason": self.stop_reason.value,
                "run folder": self.run_dir,
            }
        )


def result_record(result: TrainResult, score: Score | None, eval_steps: int) -> dict[str, Any]:
    modules = (torchtpa, torch, gymnasium, numpy)
    versions = {module.__name__: str(module.__version__) for module in modules}
    return {
        "eval_return": result.eval_return,
        "eval_std": score.deviation if score and math.isfinite(score.deviation) else None,
        "worst_tenth": result.worst_tenth,
        "success_rate": result.success_rate,
        "eval_episodes": score.episodes if score else 0,
        "broken_episodes": score.broken if score else 0,
        "cut_episodes": score.cut if score else 0,
        "env_steps": result.env_steps,
        "eval_steps": eval_steps,
        "generations": result.generations,
        "seconds": round(result.seconds, 3),
        "stop_reason": result.stop_reason.value,
        "solved": result.solved,
        "versions": versions | {"python": platform.python_version()},
    }


@dataclass(frozen=True)
class TrainResults(Sequence[TrainResult]):
    """The outcome of `train_many`, which holds each seed's `TrainResult` in order.

    Example:
        >>> import torchtpa
        >>> results = torchtpa.train_many("CartPole-v1", [4, 7], max_steps=9, workers=1, quiet=True)
        >>> results.seeds, results.median >= min(run.eval_return for run in results)
        ((4, 7), True)
    """

    run_dir: Path
    seeds: tuple[int, ...]
    runs: tuple[TrainResult, ...] = field(repr=False)

    def __getitem__(self, index: Any) -> Any:
        return self.runs[index]

    def __len__(self) -> int:
        return len(self.runs)

    @property
    def median(self) -> float:
        """The median of the runs' `eval_return`. A run without one counts as the worst."""
        return statistics.median(self._returns)

    @property
    def interval(self) -> tuple[float, float]:
        """Two of the returns, between which the true median lies with `confidence`."""
        return self._returns[self._left_out], self._returns[-1 - self._left_out]

    @property
    def confidence(self) -> float:
        """The chance that `interval` holds the true median: 0.95 or more from six seeds up."""
        return self._confidence(self._left_out)

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Show the median and quartiles against steps, or write them to a .png, .svg or .pdf."""
        curves = [plots.curves_in(run.history) for run in self.runs]
        return figures.present(plots.draw({self.run_dir.name: curves}), path, self.run_dir)

    def write_summary(self) -> list[str]:
        """Write the figures and the plot into the folder, and return lines that tell of them."""
        numbers = {"median": self.median, "low": self.interval[0], "high": self.interval[1]}
        record: dict[str, Any] = {
            "seeds": self.seeds,
            "returns": [run.eval_return for run in self.runs],
        }
        record |= {name: value if math.isfinite(value) else None for name, value in numbers.items()}
        content = json.dumps(record | {"confidence": self.confidence} | VERSIONS, indent=2) + "\n"
        write_atomically(self.run_dir / SET_FILE, content.encode())
        lines = [f"Median:      {self._summary}", f"Run folders: {self.run_dir}"]
        with contextlib.suppress(InputError):  # matplotlib is optional.
            self.plot(self.run_dir / "plot.png")
            lines.append(f"Plot:        {self.run_dir / 'plot.png'}")
        return lines

    def _repr_html_(self) -> str:
        each = {f"seed {seed}": run.eval_return for seed, run in zip(self.seeds, self, strict=True)}
        return display.html_table(
            {"median return": self._summary, **each, "run folders": self.run_dir}
        )

    @property
    def _summary(self) -> str:
        low, high = self.interval
        return f"{self.median:.5g}, {100 * self.confidence:.0f} % interval {low:.5g} to {high:.5g}"

    @property
    def _returns(self) -> list[float]:
        return sorted(
            -math.inf if run.eval_return is None else run.eval_return for run in self.runs
        )

    @property
    def _left_out(self) -> int:
        """How many returns lie beyond each end of the interval."""
        enough = (k for k in range(len(self) // 2) if self._confidence(k) >= WANTED_CONFIDENCE)
        return max(enough, default=0)

    def _confidence(self, left_out: int) -> float:
        """Return the interval's confidence.

        Each run falls below the true median with a chance of 1/2.
        """
        return 1 - 2 * sum(math.comb(len(self), k) for k in range(left_out + 1)) / 2 ** len(self)
