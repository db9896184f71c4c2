"""Draw runs' curves, with a median and a band over seeds, and show or write the picture."""

import io
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchtpa import notebook, text
from torchtpa.errors import InputError, import_extra
from torchtpa.runs.display import has_screen
from torchtpa.storage import write_atomically

PANELS = {
    "return/eval": "return on fresh episodes",
    "return/mean": "return of the population",
    "search/sigma": "step size σ",
}
Curve = tuple[np.ndarray, np.ndarray]  # steps and values


def curves_in(history: Mapping[str, list[float]]) -> dict[str, Curve]:
    steps, columns = np.array(history["env_steps"]), {tag: np.array(history[tag]) for tag in PANELS}
    known = {tag: np.isfinite(column) for tag, column in columns.items()}
    return {tag: (steps[at], columns[tag][at]) for tag, at in known.items() if at.any()}


def draw(groups: Mapping[str, Sequence[Mapping[str, Curve]]]) -> Any:
    """One colour for each label's runs."""
    figure = import_extra("matplotlib.figure", "plot").Figure((13, 4), layout="constrained")
    panels = figure.subplots(1, len(PANELS))
    handles, labels = [], []
    for index, (label, runs) in enumerate(groups.items()):
        for axes, tag in zip(panels, PANELS, strict=True):
            line = _draw(axes, [run[tag] for run in runs if tag in run], f"C{index % 10}")
        if line is not None:
            handles.append(line)
            labels.append(
                label if len(runs) == 1 else f"{label} (median and quartiles of {len(runs)})"
            )
    if not handles:
        raise InputError("These runs have not finished a generation yet. Try again later.")
    for axes, title in zip(panels, PANELS.values(), strict=True):
        axes.set(title=title, xlabel="training steps")
        axes.grid(alpha=0.3)
    panels[-1].set_yscale("log")
    low, high = panels[-1].get_ylim()
    panels[-1].set_ylim(low / 2, high * 2)  # or a σ that holds still would look wild
    legend = figure.legend(handles, labels, loc="outside lower center", ncols=2, frameon=False)
    for entry in legend.get_texts():
        entry.set_parse_math(False)
    return figure


def write(figure: Any, out: Path) -> None:
    kind = out.suffix.lower().lstrip(".")
    if kind not in ("png", "svg", "pdf"):
        raise InputError(f"A plot's file must end in .png, .svg or .pdf, not {out.name!r}.")
    out.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(out, _picture(figure, kind))


def present(figure: Any, path: str | os.PathLike[str] | None, folder: Path) -> Any:
    """In the file, else in the notebook, else in a window, and else in `folder`."""
    if path is not None:
        write(figure, Path(path).expanduser())
    elif notebook.is_running():
        content, cell = {"image/png": _picture(figure, "png")}, notebook.shell().execution_count

        def show_again() -> None:  # but not as the value of the cell that has just shown it
            if notebook.shell().execution_count != cell:
                notebook.display(content, raw=True)

        notebook.display(content, raw=True)
        figure._ipython_display_ = show_again
    elif not _show_window(figure):
        write(figure, folder / "plot.png")
        text.say(f"There is no window to show the plot in, so it is in {folder / 'plot.png'}")
    return figure


def _show_window(figure: Any) -> bool:
    if not has_screen():
        return False
    pyplot = import_extra("matplotlib.pyplot", "plot")
    window = pyplot.figure(figsize=figure.get_size_inches())
    interactive = window.canvas.required_interactive_framework is not None
    if interactive:
        window.add_axes((0, 0, 1, 1)).imshow(pyplot.imread(io.BytesIO(_picture(figure, "png"))))
        window.axes[0].set_axis_off()
        pyplot.show()
    else:
        pyplot.close(window)
    return interactive


def _picture(figure: Any, kind: str) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format=kind, dpi=110)
    return picture.getvalue()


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
