"""Rank a population by a model, and evaluate only as much of it as it takes to trust that.

After N. Hansen, "A Global Surrogate Assisted CMA-ES" (2019), known as lq-CMA-ES.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtpa.cmaes.internals import Internals
from torchtpa.cmaes.strategy import CMAES
from torchtpa.optimize.evaluation.evaluator import Evaluator
from torchtpa.optimize.steppers.base import Stepper
from torchtpa.optimize.steppers.quadratic import SPARE, Quadratic, coefficients
from torchtpa.utils.errors import InputError

TRUSTED = 0.85  # Kendall's τ between the model and the latest values
# From this rank correlation on, the model's minimum is worth a place in the population.
INJECTED = 0.2
FEWEST_COMPARED = 15
# The archive holds this many points for each coefficient of the richest model.
ARCHIVE = 3
# The model is fitted to this share of the points, since the worst say little about the minimum.
FITTED_SHARE = 0.75
# The surrogate takes at most this many variables.
LARGEST = 200


class SurrogateStepper(Stepper):
    """A stepper that ranks candidates by a model fitted to the latest evaluations."""

    name, tells_true_values = "surrogate", False

    def __init__(self, evaluator: Evaluator, choices: Mapping[int, int]) -> None:
        super().__init__(evaluator)
        n = len(evaluator.best.x)
        if n > LARGEST:
            raise InputError(
                f"surrogate is for up to {LARGEST} variables, not {n:,}. Leave it out."
            )
        self.choices, self.richest = choices, coefficients(n, choices)[-1]
        self.points = torch.empty(0, n, dtype=torch.float64, device="cpu")
        self.costs: list[float] = []

    def restart(self) -> None:
        self.points, self.costs = self.points[:0], []

    def state_dict(self) -> dict[str, Any]:
        return {"points": self.points.clone(), "costs": list(self.costs)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.points, self.costs = state["points"].clone(), list(state["costs"])

    def fitness(self, es: CMAES, only_probes: bool) -> tuple[list[float], list[float]] | None:
        points, true = es.ask().cpu().double(), dict[int, float]()
        model, wanted = self._fit(), 1 + len(points) // 50
        while len(true) < len(points):
            if model is None or len(points) < es.popsize or math.inf in true.values():
                # The model cannot predict where f fails, so evaluate every point.
                model, wanted = None, len(points)
            order = range(len(points)) if model is None else model(points.numpy()).argsort()
            rows = [int(row) for row in order if row not in true][: wanted - len(true)]
            if self.evaluator.must_stop():
                return None
            if not (costs := self.evaluator.score(es.ask()[rows].clone).costs):
                return None
            true |= zip(rows, costs, strict=True)
            self._add(points[rows], costs, es.popsize)
            model, wanted = self._fit(), wanted + math.ceil(wanted / 2)
            compared = max(FEWEST_COMPARED, int(min(1.2 * len(true), 0.75 * es.popsize)))
            if model is not None and self._agreement(model, compared) >= TRUSTED:
                break
        if model is not None and self._agreement(model, FEWEST_COMPARED) >= INJECTED:
            es.inject(self._minimum(model, es))
        if model is None or len(true) == len(points):
            return [true[row] for row in range(len(points))], list(true.values())
        # Modelled and true values do not mix, so the ranking is the model's throughout.
        guesses = model(points.numpy())
        return (guesses - guesses.min() + min(true.values())).tolist(), list(true.values())

    def _add(self, points: Tensor, costs: list[float], popsize: int) -> None:
        """Add points to the archive, with the best last, so that it is the last to be dropped."""
        for row in sorted(range(len(costs)), key=costs.__getitem__, reverse=True):
            other = (self.points != points[row]).any(1)
            self.costs = [c for c, kept in zip(self.costs, other.tolist(), strict=True) if kept]
            self.points = torch.cat([self.points[other], points[row, None]])
            self.costs.append(costs[row])
        size = max(popsize, ARCHIVE * self.richest, FEWEST_COMPARED)
        self.points, self.costs = self.points[-size:], self.costs[-size:]

    def _fit(self) -> Quadratic | None:
        costs = np.array(self.costs)
        rows = [row for row in costs.argsort(kind="stable") if abs(costs[row]) < 1e150]
        rows = rows[: max(int(FITTED_SHARE * len(rows)), math.ceil(SPARE * self.richest))]
        if len(rows) < 3 or costs[rows[0]] == costs[rows[-1]]:
            return None
        try:
            with np.errstate(all="raise", under="ignore"):
                return Quadratic(self.points.numpy()[rows], costs[rows], self.choices)
        except (np.linalg.LinAlgError, FloatingPointError):
            return None

    def _agreement(self, model: Quadratic, count: int) -> float:
        costs = np.array(self.costs[-count:])
        if math.inf in costs:
            return 0.0
        true, guessed = (
            np.greater.outer(v, v) * 1.0 - np.less.outer(v, v)
            for v in (costs, model(self.points.numpy()[-count:]))
        )
        return float((true * guessed).sum() / max(1.0, abs(true).sum()))

    def _minimum(self, model: Quadratic, es: CMAES) -> Tensor:
        def nearest(point: np.ndarray) -> np.ndarray:
            return (
                Internals(es)
                .limits.nearest(torch.from_numpy(point).to(mean))
                .cpu()
                .double()
                .numpy()
            )

        mean, best = es.mean, self.points[int(np.argmin(self.costs))].numpy()
        with np.errstate(all="ignore"):
            point = torch.from_numpy(model.minimum(best, nearest)).to(mean)
        return point if point.isfinite().all() else mean
