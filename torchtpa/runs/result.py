"""What `train` returns, and result.json."""

import math
import os
import platform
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
from torchtpa.runs.score import Score
from torchtpa.utils import display, figures

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
                "return": score
                + {True: " (solved)", False: " (not solved)", None: ""}[self.solved],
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
