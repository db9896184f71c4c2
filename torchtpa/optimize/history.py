"""A search's curves, and whether they were still improving at the end."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import torch
from torch import Tensor

MOST_ROWS, MOST_VARIABLES = 1000, 32
# With more variables than this, the exact axis ratio costs more than a generation.
EXACT_UP_TO = 40
# A search still improves if the last fifth of its evaluations gained a thousandth of the best
# value, or of the whole gain.
LATEST, NOTICEABLE = 0.2, 1e-3
# A gain is significant from this many standard deviations of the Mann-Whitney statistic.
SIGNIFICANT = 1.65
COLUMNS = ("evaluations", "objective/best", "objective/median", "search/sigma", "search/axis_ratio")
Numbers = Callable[[Tensor], Mapping[str, float]]  # from a point to its variables, by name


class Strategy(Protocol):
    """What curves and callbacks read of an evolution strategy."""

    @property
    def mean(self) -> Tensor: ...

    @property
    def sigma(self) -> float: ...

    @property
    def popsize(self) -> int: ...

    def metrics(self) -> dict[str, float]: ...


def by_index(point: Tensor) -> dict[str, float]:
    return {str(i): x for i, x in enumerate(point[:MOST_VARIABLES].tolist())}


class History:
    """A row for each generation. A long search keeps every second one, then every fourth."""

    def __init__(self, numbers: Numbers | None, sign: float) -> None:
        """Start an empty history.

        Without `numbers` the mean is never read, which saves copying it.
        """
        self.numbers, self.sign = numbers, sign
        self.rows: list[list[float]] = []
        self.stride, self.ratio_due = 1, 0.0

    def variables(self, es: Strategy) -> Mapping[str, float]:
        """Return the variables at the search mean, by name."""
        return self.numbers(es.mean) if self.numbers else {}

    def add(
        self, es: Strategy, generation: int, evaluations: int, best: float, median: float
    ) -> None:
        if generation % self.stride:
            return
        mean = es.mean if self.numbers else None
        if mean is None:  # Such a search has no covariance matrix either.
            ratio = math.nan
        elif len(mean) <= EXACT_UP_TO or generation >= self.ratio_due or not self.rows:
            ratio, self.ratio_due = es.metrics()["axis_ratio"], 1.1 * generation + EXACT_UP_TO / 4
        else:
            ratio = self.rows[-1][4]
        values = self.sign * best, self.sign * median
        variables = self.numbers(mean) if self.numbers and mean is not None else {}
        self.rows.append([evaluations, *values, es.sigma, ratio, *variables.values()])
        if len(self.rows) >= MOST_ROWS:
            self.rows, self.stride = self.rows[1::2], 2 * self.stride

    def columns(self, es: Strategy, evaluations: int, best: float) -> dict[str, list[float]]:
        """Return the history as columns, with a last row for the present state."""
        variables, rows = self.variables(es), self.rows
        if evaluations and (not rows or rows[-1][0] < evaluations):
            ratio = rows[-1][4] if rows else 1.0
            last = [evaluations, self.sign * best, math.nan, es.sigma, ratio, *variables.values()]
            rows = [*rows, last]
        names = [*COLUMNS, *(f"variables/{name}" for name in variables)]
        return {name: [row[k] for row in rows] for k, name in enumerate(names)}

    def is_gaining(self, evaluations: int, best: float, noisy: bool) -> bool:
        """Tell whether the best value improved in the last fifth of the evaluations.

        Under noise, the last third of the generations' medians is tested instead.
        """
        rows = [row for row in self.rows if math.isfinite(row[1])]
        earlier = [row for row in rows if row[0] <= (1 - LATEST) * evaluations]
        if len(earlier) < 2:
            return best < math.inf  # It is too early to call the search stalled.
        if not noisy:
            first, before = self.sign * earlier[0][1], self.sign * earlier[-1][1]
            return before - best > NOTICEABLE * min(abs(best), first - best)
        medians = [self.sign * row[2] for row in rows if math.isfinite(row[2])]
        window = max(2, len(medians) // 3)
        old, new = medians[-2 * window : -window], medians[-window:]
        if len(old) < 2:
            return True
        lead = sum(later < before for later in new for before in old) - window**2 / 2
        return lead > SIGNIFICANT * window * math.sqrt((2 * window + 1) / 12)

    def state_dict(self) -> dict[str, Any]:
        rows = torch.tensor(self.rows, dtype=torch.float64, device="cpu")
        return {"rows": rows, "stride": self.stride, "ratio_due": self.ratio_due}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.rows = [[int(row[0]), *row[1:]] for row in state["rows"].tolist()]
        self.stride, self.ratio_due = state["stride"], state["ratio_due"]
