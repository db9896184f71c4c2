"""Constraints g(x) ≤ 0, by an adaptive augmented Lagrangian (Atamna, Auger and Hansen, 2016)."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from torchtpa.utils.errors import InputError

DAMPING, TOWARD_F, TOWARD_G = 5.0, 10.0, 5.0
TRUSTED_GAIN, OUTWEIGHING = 3.0, 2.0


class Lagrangian:
    """An augmented Lagrangian: it turns costs and constraint values into one fitness."""

    def __init__(self, n: int) -> None:
        self.n = n
        self.is_off: Any = False  # whether the population lies on one side of each constraint
        self.first = np.empty(0)  # the first generation's median cost, and their spread
        self.forget()

    def forget(self) -> None:
        self.multipliers = self.penalties = self.last = np.empty(0)

    def combined(self, costs: np.ndarray, table: np.ndarray) -> np.ndarray:
        if not len(self.penalties):  # At first, a violation should weigh much more than the cost.
            ratios = _spread(costs) / _spreads(table**2)
            self.penalties, self.multipliers = 100 * ratios / self.n, np.zeros(len(ratios))
        held = np.maximum(table, -self.multipliers / self.penalties)
        total = costs + (held * (self.multipliers + self.penalties / 2 * held)).sum(1)
        return np.where(np.isnan(total), math.inf, total)

    def bounded(self, costs: np.ndarray, table: np.ndarray, best_feasible: float) -> np.ndarray:
        """Return the costs, with a floor for infeasible points.

        Outside the constraints a cost may fall faster than any penalty rises. So there it counts
        only down to a few times the gain that feasible points have made.
        """
        finite = costs[np.isfinite(costs)]
        if not len(self.first) and len(finite):
            self.first = np.array([np.median(finite), _spread(costs)])
        if not len(self.first):
            return costs
        best = min(best_feasible, self.first[0])
        floor = best - TRUSTED_GAIN * (self.first[0] - best + self.first[1])
        return np.where((table > 0).any(1), np.maximum(costs, floor), costs)

    def observe(self, costs: np.ndarray, table: np.ndarray) -> None:
        """Update the penalties from a population's costs and constraint values.

        If all candidates violate a constraint by more than the last mean did, its penalty was too
        weak, and is raised until it outweighs the costs.
        """
        self.is_off = (table.min(0) > 0) | (table.max(0) < 0)
        if len(self.last):
            leaving = (table.min(0) > 0) & (np.median(table, 0) > self.last[:-1])
            needed = OUTWEIGHING * _spread(costs) / _spreads(table[:, leaving] ** 2)
            self.penalties[leaving] = np.fmax(self.penalties[leaving], needed)

    def adapt(self, cost: float, values: np.ndarray) -> None:
        """Adapt the multipliers and penalties to the new mean's cost and constraints."""
        now = np.append(values, cost)
        if not np.isfinite(now).all():
            return
        if len(self.last):
            both = np.stack([self.last, now])
            change = abs(np.diff(self.combined(both[:, -1], both[:, :-1]))[0])
            before = self.last[:-1]
            weak = self.penalties * values**2 < TOWARD_F * change / self.n
            slow = TOWARD_G * abs(values - before) < abs(before)
            # The population must lie on both sides of an active constraint, or the mean oscillates.
            growth = np.where(self.is_off, 1, np.where(weak | slow, 0.25, -1))
            factor = 2 ** (growth / math.sqrt(self.n))
            active = values > -self.multipliers / self.penalties
            self.multipliers = np.maximum(0, self.multipliers + self.penalties * values / DAMPING)
            self.penalties = (self.penalties * np.where(active, factor, 1)).clip(1e-100, 1e100)
        self.last = now

    def state_dict(self) -> dict[str, Any]:
        return {
            name: getattr(self, name).tolist()
            for name in ("multipliers", "penalties", "last", "first")
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, values in state.items():
            setattr(self, name, np.array(values))


def read_constraint_values(rows: Iterable[Any], count: int) -> np.ndarray:
    # Each is copied as it comes, since a function may fill the same array again and again.
    plain = [row.tolist() if hasattr(row, "tolist") else _copied(row) for row in rows]
    try:
        table = np.array(plain)
        if table.dtype.kind in "iuf" and len(table) == count and table.size:
            return table.astype(float).reshape(count, -1)
    except ValueError:
        pass
    raise InputError(
        "constraints must give the same count of numbers for each point, at most 0 where it is "
        "feasible. True and False cannot say how far off it is."
    )


def _copied(row: Any) -> Any:
    if not isinstance(row, list | tuple):
        return row
    return [entry.tolist() if hasattr(entry, "tolist") else entry for entry in row]


def _spreads(table: np.ndarray) -> np.ndarray:
    return np.array([_spread(column) for column in table.T])


def _spread(values: np.ndarray) -> float:
    finite = values[np.isfinite(values)]
    return float(np.ptp(np.percentile(finite, [10, 90]))) or 1.0 if len(finite) else 1.0
