"""Draw runs' curves, with a median and a band over the runs that differ in seed alone."""

import textwrap
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchtpa.runs.folder import CONFIG_FILE, PROGRESS_FILE
from torchtpa.settings.schema import FIELDS
from torchtpa.settings.toml_files import read_toml
from torchtpa.utils import events, figures
from torchtpa.utils.errors import InputError
from torchtpa.utils.figures import Curve
from torchtpa.utils.recorder import SEARCH_FILE, as_columns, read_rows
from torchtpa.utils.text import printable

LABEL_WIDTH = 120  # characters
CONTROLLER = "return/controller"
PANELS = {
    "return/eval": "return on fresh episodes",
    "return/whole": "return of the candidates",
    "search/sigma": "step size σ",
}


def curves_in(history: Mapping[str, list[float]]) -> dict[str, Curve]:
    return figures.curves_in(history, "env_steps", [*PANELS, "return/mean", CONTROLLER])


def draw(groups: Mapping[str, Sequence[Mapping[str, Curve]]]) -> Any:
    """Draw the runs' curves, in one colour for each label."""
    figure = figures.new_figure(13, 4)
    panels = figure.subplots(1, len(PANELS))
    handles, labels = [], []
    for index, (label, runs) in enumerate(groups.items()):
        # A run whose episodes were all cut short has the returns of those alone.
        runs = [{"return/whole": r["return/mean"], **r} if "return/mean" in r else r for r in runs]
        colour = f"C{index % 10}"
        for axes, tag in zip(panels, PANELS, strict=True):
            line = _draw(axes, [run[tag] for run in runs if tag in run], colour)
        if line is not None:
            handles.append(line)
            labels.append(
                label if len(runs) == 1 else f"{label} (median and quartiles of {len(runs)})"
            )
        if levels := [run[CONTROLLER][1][0] for run in runs if CONTROLLER in run]:
            handles.append(panels[0].axhline(np.median(levels), color=colour, linestyle="--"))
            labels.append("the controller from which it began")
    if not handles:
        raise InputError("These runs have not finished a generation yet. Try again later.")
    for axes, title in zip(panels, PANELS.values(), strict=True):
        axes.set(title=title, xlabel="training steps")
        axes.grid(alpha=0.3)
    panels[-1].set_yscale("log")
    low, high = panels[-1].get_ylim()
    # Without a margin, a σ that hardly changes would look erratic.
    panels[-1].set_ylim(low / 2, high * 2)
    columns = 2 if max(map(len, labels)) <= LABEL_WIDTH // 2 else 1
    labels = [textwrap.fill(label, LABEL_WIDTH) for label in labels]
    figure.set_figheight(4 + 0.2 * sum(1 + label.count("\n") for label in labels) / columns)
    legend = figure.legend(
        handles, labels, loc="outside lower center", ncols=columns, frameon=False
    )
    for entry in legend.get_texts():
        entry.set_parse_math(False)
    return figure


def _draw(axes: Any, curves: Sequence[Curve], colour: str) -> Any:
    if not curves:
        return None
    steps = np.unique(np.concatenate([curve[0] for curve in curves]))
    steps = np.union1d(steps[:: max(1, len(steps) // 2000)], steps[-1:])
    # A run that has stopped keeps its last value, so the median does not jump when one ends.
    table = np.array([np.interp(steps, *curve) for curve in curves])
    low, median, high = np.percentile(table, [25, 50, 75], axis=0)
    axes.fill_between(steps, low, high, color=colour, alpha=0.2, linewidth=0)
    return axes.plot(steps, median, color=colour, marker="o" if len(steps) == 1 else None)[0]


def find_logs(paths: Sequence[Path]) -> tuple[list[Path], list[Path]]:
    """Return the folders of training runs, and the log folders of other searches."""
    folders: dict[Path, None] = {}
    for path in paths:
        patterns = PROGRESS_FILE, SEARCH_FILE, events.PATTERN
        files = (file for pattern in patterns for file in path.expanduser().rglob(pattern))
        if not (found := dict.fromkeys(sorted(file.parent for file in files))):
            raise InputError(
                f"There is no training run in {path}. Name a run folder, or a search's logdir."
            )
        folders |= found
    runs = [folder for folder in folders if (folder / CONFIG_FILE).exists()]
    return runs, [folder for folder in folders if folder not in runs]


def plot_runs(folders: Sequence[Path], out: Path) -> None:
    groups = defaultdict(list)
    for folder, label in zip(folders, _labels(folders), strict=True):
        rows = read_rows(folder / PROGRESS_FILE, "env_steps")
        groups[label].append(curves_in(as_columns(rows, ["env_steps"])))
    figures.write(draw(groups), out)


def _labels(folders: Sequence[Path]) -> Iterator[str]:
    """Label each run with its task, and with the settings that set it apart from others on that.

    Seeds, budgets and machines set no run apart.
    """
    configs = [read_toml(folder / CONFIG_FILE) for folder in folders]
    groups = "task", "policy", "search"
    names = [n for n in FIELDS if FIELDS[n]["group"] in groups or n == "backend"]
    names = [name for name in names if name not in ("env", "seed", "sigma_limits")]
    for config in configs:
        siblings = [other for other in configs if other.get("env") == config.get("env")]
        varied = [n for n in names if n in config and any(s.get(n) != config[n] for s in siblings)]
        words = [str(config.get("env")), *(f"{name}={config[name]}" for name in varied)]
        yield printable(", ".join(words))
