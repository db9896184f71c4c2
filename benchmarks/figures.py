"""The manual's plots."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from measuring import COCO_BUDGETS, read_rows, select
from tables import measured_tasks


def grid(rows: int, columns: int) -> tuple[Figure, Any]:
    figure = Figure((3.6 * columns, 2.7 * rows + 0.4), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False)
    for axes in panels.flat:
        axes.grid(alpha=0.3)
    return figure, panels


def with_legend(figure: Figure) -> Figure:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=len(labels), frameon=False)
    return figure


def bbob() -> Figure:
    figure, panels = grid(1, 3)
    for axes, n in zip(panels.flat, (5, 10, 20), strict=True):
        for solver in ("torchtpa", "pycma"):
            reached = np.array(
                [row["reached"] for row in select(read_rows("bbob"), n=n, solver=solver)]
            )
            axes.semilogx(COCO_BUDGETS, reached.mean(0) / 51, label=solver)
        axes.set(title=f"n = {n}", xlabel="evaluations ÷ n", ylabel="share of targets reached")
    return with_legend(figure)


def tasks() -> Figure:
    measured = measured_tasks()
    figure, panels = grid(-(-len(measured) // 3), 3)
    for axes, (env, runs) in zip(panels.flat, measured.items(), strict=False):
        for run in runs:
            steps = np.linspace(0, run["steps"] / 1000, len(run["curve"]))
            axes.plot(steps, run["curve"], color="C0", alpha=0.6)
        axes.set(title=env, xlabel="thousand steps")
    for axes in panels.flat[len(measured) :]:
        axes.remove()
    return figure


def humanoid() -> Figure:
    figure = Figure((7.2, 3.1), layout="constrained")
    axes = figure.subplots()
    for run in {row["seed"]: row for row in read_rows("humanoid")}.values():  # each one's longest
        steps = np.linspace(0, run["steps"] / 1e6, len(run["curve"]))
        axes.plot(steps, run["curve"], label=f"seed {run['seed']}")
    axes.set(xlabel="million steps", ylabel="evaluation return")
    axes.grid(alpha=0.3)
    return with_legend(figure)


def ppo() -> Figure:
    """Our checks are spread over a run's minutes as they are over its steps."""
    figure, panels = grid(1, 3)
    for axes, row in zip(panels.flat, read_rows("ppo"), strict=False):
        for number, run in enumerate(measured_tasks()[row["env"]]):
            minutes = np.linspace(0, run["seconds"] / 60, len(run["curve"]))
            label = None if number else "torchtpa"
            axes.plot(minutes, run["curve"], color="C0", alpha=0.6, label=label)
        minutes, _, returns = np.transpose(row["curve"])
        axes.plot(minutes, returns, color="C1", label="PPO")
        axes.set(title=row["env"], xlabel="minutes")
    return with_legend(figure)


ALL = (bbob, tasks, humanoid, ppo)
