"""Constraints g(x) ≤ 0, by an adaptive augmented Lagrangian (Atamna, Auger and Hansen, 2016)."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtpa.cmaes.internals import Internals
from torchtpa.cmaes.reasons import StopReason
from torchtpa.cmaes.strategy import CMAES
from torchtpa.optimize.evaluation.evaluator import Evaluator
from torchtpa.optimize.steppers.base import Stepper
from torchtpa.utils.errors import InputError, warn
from torchtpa.utils.stateful import Stateful

REPAIR_EVERY = 3  # generations
LARGEST_GAP = 1e-4
DAMPING, TOWARD_F, TOWARD_G = 5.0, 10.0, 5.0
TRUSTED_GAIN, OUTWEIGHING = 3.0, 2.0
MOST_POINTS = 400
NEWTON_STEPS = 4
# A repair aims this many standard deviations of a constraint's recent values inside it.
MARGIN = 0.01


class ConstrainedStepper(Stepper):
    """A stepper that ranks by an augmented Lagrangian, and looks for feasible points nearby."""

    name, tells_true_values, allows_growth = "constraints", False, False

    def __init__(self, evaluator: Evaluator) -> None:
        super().__init__(evaluator)
        self.lagrangian, self.repair = Lagrangian(len(evaluator.best.x)), Repair()

    def step(self, es: CMAES) -> list[float] | None:
        costs = super().step(es)
        if costs and not self.evaluator.must_stop() and (repaired := self._adapt(es)) is not None:
            self.evaluator.try_points(es, repaired[None])
        return costs

    def fitness(self, es: CMAES, only_probes: bool) -> tuple[list[float], list[float]] | None:
        costs, table = self.evaluator.score(es.ask)
        if not costs or table is None:
            return None
        self.repair.note(_array(es.ask()), table)
        bounded = self._bounded(costs, table)
        if not only_probes:
            self.lagrangian.observe(bounded, table)
        penalised = list(self.lagrangian.combined(bounded, table).tolist())
        return penalised, penalised

    def reviewed(self, es: CMAES, reason: StopReason) -> StopReason:
        if self.evaluator.best.violation:
            warn("No point met the constraints. The result is the one that violates them least.")
        elif reason in (StopReason.CONVERGED_F, StopReason.CONVERGED_X) and self._has_gap(es):
            warn(
                "The search ended at an infeasible point, and the best feasible one that it saw is "
                "far worse, so that may be no minimum. Try restarts, or bounds for simple limits."
            )
            return StopReason.STAGNATED
        return reason

    def _adapt(self, es: CMAES) -> Tensor | None:
        """Score the new mean. Return a feasible point beside it, if that is worth a try."""
        evaluator, mean = self.evaluator, es.mean

        def g(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            assert evaluator.g is not None
            point = Internals(es).limits.nearest(torch.from_numpy(x).to(mean)[None])
            return _array(point[0]), evaluator.g(point.clone())[0]

        (cost,), table = evaluator.score(mean[None].clone)
        assert table is not None
        self.lagrangian.adapt(self._bounded([cost], table)[0], table[0])
        is_due = es.stop_reason or es.generation % REPAIR_EVERY == 0
        if not (is_due and (table[0] > 0).any() and (0.0, cost) < evaluator.best[:2]):
            return None
        found = self.repair.feasible_near(_array(mean), table[0], g)
        return None if found is None else torch.from_numpy(found).to(mean)

    def _has_gap(self, es: CMAES) -> bool:
        """Tell whether the mean lies outside the constraints, and far below any point inside."""
        if not len(self.lagrangian.last):
            return False
        *values, cost = self.lagrangian.last
        scale = abs(cost) + Internals(es).monitor.first_spread
        return bool(max(values) > 0 and self.evaluator.best.cost - cost > LARGEST_GAP * scale)

    def restart(self) -> None:
        self.repair = Repair()
        self.lagrangian.forget()

    def state_dict(self) -> dict[str, Any]:
        return {"lagrangian": self.lagrangian.state_dict(), "repair": self.repair.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.lagrangian.load_state_dict(state["lagrangian"])
        self.repair.load_state_dict(state["repair"])

    def _bounded(self, costs: list[float], table: np.ndarray) -> np.ndarray:
        best = self.evaluator.best
        feasible = math.inf if best.violation else best.cost
        return self.lagrangian.bounded(np.array(costs), table, feasible)


def _array(points: Tensor) -> np.ndarray:
    return points.cpu().double().numpy()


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


@dataclass
class Repair(Stateful):
    """A repair operator, which finds a feasible point beside a mean that is not.

    An augmented Lagrangian leads the search onto its active constraints, where each is met by half
    of the samples. With many of them, no sample is ever feasible.
    """

    points: list[list[float]] = field(default_factory=list)
    # These are the constraints' values at those points.
    values: list[list[float]] = field(default_factory=list)

    def note(self, points: np.ndarray, values: np.ndarray) -> None:
        usable = np.isfinite(values).all(1)
        kept = min(2 * points.shape[1] + len(points), MOST_POINTS)
        self.points = [*self.points, *points[usable].tolist()][-kept:]
        self.values = [*self.values, *values[usable].tolist()][-kept:]

    def feasible_near(
        self,
        x: np.ndarray,
        at_x: np.ndarray,
        g: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    ) -> np.ndarray | None:
        """Look for a feasible point near x, by Newton steps on a linear model of the constraints.

        `g` returns the nearest allowed point, and the constraints' values there.
        """
        if len(self.points) < 3:
            return None
        steps, changes = (
            table - table.mean(0) for table in map(np.array, (self.points, self.values))
        )
        # In the coordinates of the samples' own spread, the shortest step is the most harmless.
        basis, lengths, axes = np.linalg.svd(steps, full_matrices=False)
        spanned, spread = lengths > 1e-10 * lengths[0], changes.std(0) + 1e-300
        slopes = (changes / spread).T @ basis[:, spanned]
        axes = lengths[spanned, None] * axes[spanned]
        for attempt in range(NEWTON_STEPS):
            if not np.isfinite(at_x).all():
                break
            x, at_x = g(x + _shortest_step(slopes, at_x / spread + MARGIN * 3**attempt) @ axes)
            if at_x.max() <= 0:
                return x
        return None


def _shortest_step(slopes: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Return a short vector c for which excess + slopes c <= 0.

    It is only nearly the shortest, since a constraint never leaves the active set once it has
    joined.
    """
    active, step = np.zeros(len(excess), bool), np.zeros(slopes.shape[1])
    while (violated := (excess + slopes @ step > 0) & ~active).any():
        active[np.where(violated, excess + slopes @ step, 0).argmax()] = True
        active |= violated & (violated.sum() + active.sum() <= len(step))
        step = np.linalg.lstsq(slopes[active], -excess[active], rcond=1e-8)[0]
    return step
