"""The manual's plots."""

from typing import Any

import numpy as np
from bench_ppo import GOALS
from matplotlib.figure import Figure
from measuring import COCO_BUDGETS, read_rows, select
from policy_tables import races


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


def ppo() -> Figure:
    figure, panels = grid(2, 3)
    for axes, (task, (goal, *_)) in zip(panels.flat, GOALS.items(), strict=True):
        for colour, (label, runs) in zip(("C0", "C1"), races(task).items(), strict=True):
            for number, run in enumerate(runs):
                seconds, _, returns = np.transpose(run["curve"])
                axes.plot(seconds, returns, ".-", color=colour, label=None if number else label)
        axes.axhline(goal, color="grey", linestyle="--")
        axes.set(title=task, xlabel="seconds", ylabel="return")
    return with_legend(figure)


ALL = (bbob, ppo)
