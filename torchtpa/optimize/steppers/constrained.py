"""What a search under constraints does in each generation."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtpa.cmaes.internals import Internals
from torchtpa.cmaes.reasons import StopReason
from torchtpa.cmaes.strategy import CMAES
from torchtpa.optimize.evaluation.evaluator import Evaluator
from torchtpa.optimize.steppers.base import Stepper
from torchtpa.optimize.steppers.lagrangian import Lagrangian
from torchtpa.optimize.steppers.repair import Repair
from torchtpa.utils.errors import warn

REPAIR_EVERY = 3  # generations
LARGEST_GAP = 1e-4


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
