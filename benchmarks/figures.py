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
    figure, panels = grid(-(-len(measured) // 4), 4)
    for axes, (env, runs) in zip(panels.flat, measured.items(), strict=False):
        for run in runs:
            steps = np.linspace(0, run["steps"] / 1000, len(run["curve"]))
            axes.plot(steps, run["curve"], color="C0", alpha=0.6)
        axes.set(title=env.partition(":")[2] or env, xlabel="thousand steps")
    for axes in panels.flat[len(measured) :]:
        axes.remove()
    return figure


def ppo() -> Figure:
    """Plot both trainers' curves, taking each of torchtpa's steps to last equally long."""
    rows = read_rows("ppo")
    envs = list(dict.fromkeys(row["env"] for row in rows))
    figure, panels = grid(2, len(envs))
    for (by_steps, by_minutes), env in zip(panels.T, envs, strict=True):
        for number, run in enumerate(measured_tasks()[env]):
            shares, label = np.linspace(0, 1, len(run["curve"])), None if number else "torchtpa"
            by_steps.plot(shares * run["steps"] / 1e6, run["curve"], "C0", alpha=0.6, label=label)
            by_minutes.plot(shares * run["seconds"] / 60, run["curve"], "C0", alpha=0.6)
        for number, row in enumerate(select(rows, env=env)):
            minutes, steps, returns = np.transpose(row["curve"])
            by_steps.plot(steps / 1e6, returns, "C1", label=None if number else "PPO")
            by_minutes.plot(minutes, returns, "C1")
        by_steps.set(title=env, xlabel="million steps")
        by_minutes.set(xlabel="minutes")
    return with_legend(figure)


ALL = (bbob, tasks, ppo)
