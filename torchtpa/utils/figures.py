"""Make a Matplotlib figure, and show it or write it to a file."""

import io
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchtpa.utils import display, text
from torchtpa.utils.errors import InputError, import_extra
from torchtpa.utils.storage import write_atomically

Curve = tuple[np.ndarray, np.ndarray]  # steps and values


def curves_in(
    history: Mapping[str, list[float]], along: str, tags: Iterable[str]
) -> dict[str, Curve]:
    """Return the finite points of these columns, each against the column `along`."""
    steps = np.array(history[along])
    columns = {tag: np.array(history[tag], float) for tag in tags if tag in history}
    known = {tag: np.isfinite(column) for tag, column in columns.items()}
    return {tag: (steps[at], columns[tag][at]) for tag, at in known.items() if at.any()}


def new_figure(width: float, height: float) -> Any:
    return import_extra("matplotlib.figure", "plot").Figure((width, height), layout="constrained")


def write(figure: Any, out: Path) -> None:
    kind = out.suffix.lower().lstrip(".")
    if kind not in ("png", "svg", "pdf"):
        raise InputError(f"A plot's file must end in .png, .svg or .pdf, not {out.name!r}.")
    out.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(out, _picture(figure, kind))


def present(figure: Any, path: str | os.PathLike[str] | None, folder: Path) -> Any:
    """Write the figure to `path`.

    Without one, show it in the notebook or a window, or else save it in `folder`.
    """
    if path is not None:
        write(figure, Path(path).expanduser())
    elif display.in_notebook():
        content = {"image/png": _picture(figure, "png")}
        cell = display.notebook_shell().execution_count

        def show_again() -> None:  # It is not shown twice in the cell that has just drawn it.
            if display.notebook_shell().execution_count != cell:
                display.show_in_notebook(content, raw=True)

        display.show_in_notebook(content, raw=True)
        figure._ipython_display_ = show_again
    elif not _show_window(figure):
        write(figure, folder / "plot.png")
        text.say(f"There is no window to show the plot in, so it is in {folder / 'plot.png'}")
    return figure


def _show_window(figure: Any) -> bool:
    if not display.has_screen():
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
