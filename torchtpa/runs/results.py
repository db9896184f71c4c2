"""What `train_many` returns."""

import contextlib
import json
import math
import os
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchtpa.runs import plots
from torchtpa.runs.folder import SET_FILE
from torchtpa.runs.result import TrainResult
from torchtpa.utils import display, figures
from torchtpa.utils.errors import InputError
from torchtpa.utils.storage import VERSIONS, write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WANTED_CONFIDENCE = 0.95


@dataclass(frozen=True)
class TrainResults(Sequence[TrainResult]):
    """The outcome of `train_many`, which holds each seed's `TrainResult` in order.

    Example:
        >>> import torchtpa
        >>> results = torchtpa.train_many("CartPole-v1", [4, 7], max_steps=9, workers=1, quiet=True)
        >>> results.seeds, results.median >= min(run.eval_return for run in results)
        ((4, 7), True)
    """

    run_dir: Path
    seeds: tuple[int, ...]
    runs: tuple[TrainResult, ...] = field(repr=False)

    def __getitem__(self, index: Any) -> Any:
        return self.runs[index]

    def __len__(self) -> int:
        return len(self.runs)

    @property
    def median(self) -> float:
        """The median of the runs' `eval_return`. A run without one counts as the worst."""
        return statistics.median(self._returns)

    @property
    def interval(self) -> tuple[float, float]:
        """Two of the returns, between which the true median lies with `confidence`."""
        return self._returns[self._left_out], self._returns[-1 - self._left_out]

    @property
    def confidence(self) -> float:
        """The chance that `interval` holds the true median: 0.95 or more from six seeds up."""
        return self._confidence(self._left_out)

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Show the median and quartiles against steps, or write them to a .png, .svg or .pdf."""
        curves = [plots.curves_in(run.history) for run in self.runs]
        return figures.present(plots.draw({self.run_dir.name: curves}), path, self.run_dir)

    def write_summary(self) -> list[str]:
        """Write the figures and the plot into the folder, and return lines that tell of them."""
        figures = {"median": self.median, "low": self.interval[0], "high": self.interval[1]}
        record: dict[str, Any] = {
            "seeds": self.seeds,
            "returns": [run.eval_return for run in self.runs],
        }
        record |= {name: value if math.isfinite(value) else None for name, value in figures.items()}
        content = json.dumps(record | {"confidence": self.confidence} | VERSIONS, indent=2) + "\n"
        write_atomically(self.run_dir / SET_FILE, content.encode())
        lines = [f"Median:      {self._summary}", f"Run folders: {self.run_dir}"]
        with contextlib.suppress(InputError):  # matplotlib is optional.
            self.plot(self.run_dir / "plot.png")
            lines.append(f"Plot:        {self.run_dir / 'plot.png'}")
        return lines

    def _repr_html_(self) -> str:
        each = {f"seed {seed}": run.eval_return for seed, run in zip(self.seeds, self, strict=True)}
        return display.html_table(
            {"median return": self._summary, **each, "run folders": self.run_dir}
        )

    @property
    def _summary(self) -> str:
        low, high = self.interval
        return f"{self.median:.5g}, {100 * self.confidence:.0f} % interval {low:.5g} to {high:.5g}"

    @property
    def _returns(self) -> list[float]:
        return sorted(
            -math.inf if run.eval_return is None else run.eval_return for run in self.runs
        )

    @property
    def _left_out(self) -> int:
        """How many returns lie beyond each end of the interval."""
        enough = (k for k in range(len(self) // 2) if self._confidence(k) >= WANTED_CONFIDENCE)
        return max(enough, default=0)

    def _confidence(self, left_out: int) -> float:
        """Return the interval's confidence.

        Each run falls below the true median with a chance of 1/2.
        """
        return 1 - 2 * sum(math.comb(len(self), k) for k in range(left_out + 1)) / 2 ** len(self)
