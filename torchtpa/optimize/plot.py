"""Draw a search's history: its value, σ, axis ratio and variables against evaluations."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchtpa.utils.errors import InputError
from torchtpa.utils.figures import Curve, new_figure
from torchtpa.utils.text import printable

PANELS = {
    "value": ("objective/median", "objective/best"),
    "step size σ": ("search/sigma",),
    "axis ratio": ("search/axis_ratio",),
}
ACROSS = 3  # the panels in a row


def draw(curves: Mapping[str, Curve], options: Mapping[str, Sequence[str]]) -> Any:
    """Draw a search's curves. `options` labels the values of each choice's curve."""
    if "objective/best" not in curves:
        raise InputError("This search has no usable value yet, so there is nothing to plot.")
    variables = [tag for tag in curves if tag.startswith("variables/")]
    panels = [*PANELS.items(), *((tag.partition("/")[2], (tag,)) for tag in variables)]
    rows = math.ceil(len(panels) / ACROSS)
    figure = new_figure(12, 2.6 * rows)
    for place, (title, tags) in enumerate(panels, 1):
        axes, shown = figure.add_subplot(rows, ACROSS, place), [t for t in tags if t in curves]
        for tag in shown:
            steps, values = curves[tag]
            marker = "o" if len(steps) == 1 else None
            colour = "0.7" if tag == "objective/median" else "C0"
            axes.plot(steps, values, color=colour, marker=marker, label=tag.partition("/")[2])
        if tags[0] in options:
            labels = [printable(label)[:24] for label in options[tags[0]]]
            axes.set_yticks(range(len(labels)), labels, parse_math=False)
        elif shown and _spans_decades(np.concatenate([curves[tag][1] for tag in shown])):
            axes.set_yscale("log")
        axes.set_title(printable(title), parse_math=False)
        axes.set_xlabel("evaluations")
        axes.grid(alpha=0.3)
    figure.axes[0].legend(frameon=False)
    return figure


def _spans_decades(values: np.ndarray) -> bool:
    """Tell whether a logarithmic axis suits these values. An exact 0 may drop off its bottom."""
    positive = values[values > 0]
    return bool(values.min() >= 0 and len(positive) and positive.max() > 30 * positive.min())
