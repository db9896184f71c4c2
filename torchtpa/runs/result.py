"""What `train` returns, and result.json."""

import math
import platform
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import gymnasium
import numpy
import torch

import torchtpa
from torchtpa.cmaes.reasons import StopReason
from torchtpa.policies.policy import Policy
from torchtpa.runs.score import Score


@dataclass(frozen=True)
class TrainResult:
    """Attributes:
    eval_return: the policy's mean return on episodes that played no part in training or
        choosing it. None if the run was interrupted, or every episode met NaN.
    env_steps: training steps, probes included and evaluation not.
    solved: whether `eval_return` is at the task's threshold or above; None without one.
    """

    run_dir: Path
    policy: Policy = field(repr=False)
    eval_return: float | None
    env_steps: int
    generations: int
    seconds: float
    stop_reason: StopReason
    solved: bool | None


def result_record(result: TrainResult, score: Score | None, eval_steps: int) -> dict[str, Any]:
    modules = (torchtpa, torch, gymnasium, numpy)
    versions = {module.__name__: str(module.__version__) for module in modules}
    return {
        "eval_return": result.eval_return,
        "eval_std": score.deviation if score and math.isfinite(score.deviation) else None,
        "eval_episodes": score.episodes if score else 0,
        "broken_episodes": score.broken if score else 0,
        "env_steps": result.env_steps,
        "eval_steps": eval_steps,
        "generations": result.generations,
        "seconds": round(result.seconds, 3),
        "stop_reason": result.stop_reason.value,
        "solved": result.solved,
        "versions": versions | {"python": platform.python_version()},
    }
