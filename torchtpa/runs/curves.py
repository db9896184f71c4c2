"""Read runs' curves back from their event files, and plot them over seeds."""

import io
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchtpa import events
from torchtpa.errors import InputError, import_extra
from torchtpa.runs.folder import CONFIG_FILE
from torchtpa.settings.schema import FIELDS
from torchtpa.settings.toml_files import read_toml
from torchtpa.storage import write_atomically
from torchtpa.text import printable

PANELS = {
    "return/eval": "return on fresh episodes",
    "return/mean": "return of the population",
    "search/sigma": "step size σ",
}
Curve = tuple[np.ndarray, np.ndarray]  # steps and values


def find_runs(paths: Sequence[Path]) -> list[Path]:
    folders: list[Path] = []
    for path in paths:
        configs = sorted(path.expanduser().rglob(CONFIG_FILE))
        found = [file.parent for file in configs if any(file.parent.glob(events.PATTERN))]
        if not found:
            raise InputError(f"There is no training run in {path}. Name a run folder.")
        folders += found
    return list(dict.fromkeys(folders))


def read_curves(folder: Path) -> dict[str, Curve]:
    reader = EventAccumulator(str(folder), size_guidance={"scalars": 0}).Reload()
    points = {tag: reader.Scalars(tag) for tag in reader.Tags()["scalars"]}
    return {
        tag: (np.array([p.step for p in series]), np.array([p.value for p in series]))
        for tag, series in points.items()
    }


def plot_runs(folders: Sequence[Path], out: Path) -> None:
    kind = out.suffix.lower().lstrip(".")
    if kind not in ("png", "svg", "pdf"):
        raise InputError(f"--out must end in .png, .svg or .pdf, not {out.name!r}.")
    figure = import_extra("matplotlib.figure", "plot").Figure((13, 4), layout="constrained")
    panels = figure.subplots(1, len(PANELS))
    handles, labels = [], []
    for index, (label, group) in enumerate(_groups(folders).items()):
        runs = [read_curves(folder) for folder in group]
        for axes, tag in zip(panels, PANELS, strict=True):
            line = _draw(axes, [run[tag] for run in runs if tag in run], f"C{index % 10}")
        if line is not None:
            handles.append(line)
            labels.append(
                label if len(group) == 1 else f"{label} (median and quartiles of {len(group)})"
            )
    if not handles:
        raise InputError("These runs have not finished a generation yet. Try again later.")
    for axes, title in zip(panels, PANELS.values(), strict=True):
        axes.set(title=title, xlabel="training steps")
        axes.grid(alpha=0.3)
    panels[-1].set_yscale("log")
    legend = figure.legend(handles, labels, loc="outside lower center", ncols=2, frameon=False)
    for entry in legend.get_texts():
        entry.set_parse_math(False)
    picture = io.BytesIO()
    figure.savefig(picture, format=kind, dpi=110)
    out.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(out, picture.getvalue())


def _groups(folders: Sequence[Path]) -> dict[str, list[Path]]:
    """Runs that differ only in seed, budget or machine, under a label of what sets them apart."""
    configs = [read_toml(folder / CONFIG_FILE) for folder in folders]
    shaping = [
        n for n in FIELDS if FIELDS[n]["group"] in ("task", "policy", "search") or n == "backend"
    ]
    names = [name for name in shaping if name not in ("env", "seed")]
    groups = defaultdict(list)
    for folder, config in zip(folders, configs, strict=True):
        siblings = [other for other in configs if other.get("env") == config.get("env")]
        varied = [n for n in names if any(other.get(n) != config.get(n) for other in siblings)]
        if "sigma" in varied and "sigma_limits" in varied:
            varied.remove("sigma_limits")  # they follow σ
        words = [str(config.get("env")), *(f"{name}={config.get(name)}" for name in varied)]
        groups[printable(", ".join(words))].append(folder)
    return groups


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
