"""What a search under constraints does in each generation."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtpa.cmaes.strategy import CMAES
from torchtpa.optimize.constraints import Lagrangian
from torchtpa.optimize.repair import Repair
from torchtpa.optimize.scoring import Scorer

REPAIR_EVERY = 3  # generations
LARGEST_GAP = 1e-4


class ConstraintHandler:
    """Ranks by an augmented Lagrangian, and repairs the mean so that the result is feasible."""

    def __init__(self, n: int, scorer: Scorer) -> None:
        self.lagrangian, self.repair, self.scorer = Lagrangian(n), Repair(), scorer

    def fitness(self, es: CMAES, costs: list[float], table: Any, probes: bool) -> list[float]:
        """Of the points that `es` is asking for, from their costs and constraint values."""
        self.repair.note(_array(es.ask()), table)
        bounded = self._bounded(costs, table)
        if not probes:
            self.lagrangian.observe(bounded, table)
        return list(self.lagrangian.combined(bounded, table).tolist())

    def adapt(self, es: CMAES) -> Tensor | None:
        """Score the new mean. Returns a feasible point beside it, if that is worth a try."""
        scorer, mean = self.scorer, es.mean

        def g(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            assert scorer.g is not None
            point = es._limits.nearest(torch.from_numpy(x).to(mean)[None])
            return _array(point[0]), scorer.g(point.clone())[0]

        (cost,), table = scorer.score(mean[None].clone)
        assert table is not None
        self.lagrangian.adapt(self._bounded([cost], table)[0], table[0])
        is_due = es.stop_reason or es.generation % REPAIR_EVERY == 0
        if not (is_due and (table[0] > 0).any() and (0.0, cost) < scorer.best[:2]):
            return None
        found = self.repair.feasible_near(_array(mean), table[0], g)
        return None if found is None else torch.from_numpy(found).to(mean)

    def has_gap(self, es: CMAES) -> bool:
        """Whether the mean lies outside the constraints, and far below any point inside."""
        if not len(self.lagrangian.last):
            return False
        *values, cost = self.lagrangian.last
        scale = abs(cost) + es._state.monitor.first_spread
        return bool(max(values) > 0 and self.scorer.best.cost - cost > LARGEST_GAP * scale)

    def restart(self) -> None:
        self.repair = Repair()
        self.lagrangian.forget()

    def state_dict(self) -> dict[str, Any]:
        return {"lagrangian": self.lagrangian.state_dict(), "repair": self.repair.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.lagrangian.load_state_dict(state["lagrangian"])
        self.repair.load_state_dict(state["repair"])

    def _bounded(self, costs: list[float], table: np.ndarray) -> np.ndarray:
        best = self.scorer.best
        feasible = math.inf if best.violation else best.cost
        return self.lagrangian.bounded(np.array(costs), table, feasible)


def _array(points: Tensor) -> np.ndarray:
    return points.cpu().double().numpy()
