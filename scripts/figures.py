"""The manual's plots."""

from typing import Any

import bench_study
import numpy as np
from bench_tasks import GOALS
from matplotlib.figure import Figure
from measuring import read_rows, select
from tables import current_runs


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
    figure, panels = grid(1, 2)
    for axes, n in zip(panels.flat, (5, 20), strict=True):
        for solver in ("pycma", "tpa-rank", "tpa"):
            reached = np.array(
                [row["reached"] for row in select(read_rows("bbob"), n=n, solver=solver)]
            )
            axes.semilogx(np.geomspace(10, 5000, 10), reached.mean(0) / 51, label=solver)
        axes.set(title=f"n = {n}", xlabel="evaluations ÷ n", ylabel="share of targets reached")
    return with_legend(figure)


def tasks() -> Figure:
    measured = {env: runs for env in GOALS if (runs := current_runs(env))}
    figure, panels = grid(-(-len(measured) // 3), 3)
    for axes, (env, runs) in zip(panels.flat, measured.items(), strict=False):
        for run in runs:
            steps = np.linspace(0, run["steps"] / 1000, len(run["curve"]))
            axes.plot(steps, run["curve"], color="C0", alpha=0.6)
        axes.axhline(GOALS[env][0], color="black", linestyle=":")
        axes.set(title=env, xlabel="thousand steps")
    for axes in panels.flat[len(measured) :]:
        axes.remove()
    return figure


def _study(key: str, label: str) -> Figure:
    figure, panels = grid(len(bench_study.TASKS), len(bench_study.FACTORS))
    for line, (env, task) in zip(panels, bench_study.TASKS.items(), strict=True):
        steps = np.arange(1, bench_study.POINTS + 1) * task["max_steps"] / bench_study.POINTS / 1000
        for axes, factor in zip(line, bench_study.FACTORS, strict=True):
            for rule in bench_study.RULES:
                runs = np.array(
                    [
                        row[key]
                        for row in select(read_rows("study"), env=env, rule=rule, factor=factor)
                    ]
                )
                low, middle, high = np.array([bench_study.band(column) for column in runs.T]).T
                axes.plot(steps, middle, label=rule)
                axes.fill_between(steps, low, high, alpha=0.12)
            axes.set_title(f"{env}, σ₀ × {factor:g}", fontsize=10)
            axes.sharey(line[0])
        line[0].set_ylabel(label)
    figure.supxlabel("thousand steps")
    return with_legend(figure)


def study_returns() -> Figure:
    return _study("returns", "return")


def study_sigmas() -> Figure:
    return _study("log_sigmas", "log₁₀ σ")


ALL = (bbob, tasks, study_returns, study_sigmas)
