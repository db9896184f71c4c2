"""Rank a population by a model, and evaluate only as much of it as it takes to trust that.

After N. Hansen, "A Global Surrogate Assisted CMA-ES" (2019), known as lq-CMA-ES.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtpa.cmaes.internals import Internals
from torchtpa.cmaes.strategy import CMAES
from torchtpa.optimize.evaluation.evaluator import Evaluator
from torchtpa.optimize.steppers.base import Stepper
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
# A richer model is used once there are this many points for each of its coefficients.
SPARE = 1.1
# Products are fitted for up to this many variables, since that costs their sixth power.
LARGEST_FULL = 24
# The best point has this weight in the fit, and the worst has 1.
BEST_WEIGHT = 20.0


def coefficients(n: int, choices: Mapping[int, int]) -> list[int]:
    """Return how many coefficients the linear, the diagonal and the full model have."""
    n, levels = n - len(choices), sum(size - 1 for size in choices.values())
    counts = [1 + n, 1 + 2 * n, 1 + n * (n + 3) // 2]
    return [levels + count for count in counts[: 2 + (n <= LARGEST_FULL)]]


class Quadratic:
    """A linear or quadratic model of a function, fitted to its values by weighted least squares.

    It is the richest that so many points can carry. Each option of a choice adds a constant.
    """

    def __init__(self, points: np.ndarray, costs: np.ndarray, choices: Mapping[int, int]) -> None:
        """Fit the model to points that are in order, best first.

        `choices` has the number of options of each categorical column.
        """
        self.choices = choices
        self.columns = [i for i in range(points.shape[1]) if i not in choices]
        counts, n = coefficients(points.shape[1], choices), len(self.columns)
        degree = sum(len(points) >= SPARE * count for count in counts[1:])
        diagonal = np.arange(n * (degree > 0))
        self.pairs = np.triu_indices(n) if degree == 2 else (diagonal, diagonal)

        x = points[:, self.columns]
        self.centre, spread = x[: max(1, len(x) // 4)].mean(0), x.std(0)
        self.basis = np.diag(1 / np.where(spread > 0, spread, 1))
        # In a narrow valley the products would be nearly collinear, so whiten the points first.
        if degree == 2 and n:
            _, lengths, axes = np.linalg.svd((x - self.centre) @ self.basis, full_matrices=False)
            lengths = np.where(lengths > 1e-9 * lengths[0], lengths / len(x) ** 0.5, 1)
            self.basis = self.basis @ axes.T / lengths
        weights = np.linspace(BEST_WEIGHT, 1, len(x))
        table, targets = self._features(points) * weights[:, None], (costs - costs[0]) * weights
        gram = table.T @ table
        gram.flat[:: len(gram) + 1] += 1e-12 * gram.trace() / len(gram)
        self.terms = np.linalg.solve(gram, table.T @ targets)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Predict the costs, up to a constant."""
        return self._features(points) @ self.terms

    def minimum(self, best: np.ndarray, nearest: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return the model's minimum, or a point downhill of `best` if it has none.

        A variable that a bound or rounding has moved is held there, and the others are solved for
        again.
        """
        n, point = len(self.columns), best.copy()
        slope, curvature = self.terms[1 : n + 1], np.zeros((n, n))
        curvature[self.pairs] = self.terms[n + 1 : n + 1 + len(self.pairs[0])]
        curvature = curvature + curvature.T
        slope = slope + curvature @ ((best[self.columns] - self.centre) @ self.basis)
        lengths, axes = np.linalg.eigh(curvature)
        # Along an axis that is flat or bends down, a step of two deviations at most.
        lengths = np.where(lengths > 0, lengths, abs(slope @ axes) / 2 + abs(lengths) + 1e-300)
        if not len(self.pairs[0]):
            lengths = np.maximum(lengths, np.linalg.norm(slope) / 2)
        back = np.linalg.inv(self.basis).T @ axes
        # This is the inverse of the curvature, in the points' own coordinates.
        inverse = back / lengths @ back.T
        free = best[self.columns] - back @ (slope @ axes / lengths)
        point[self.columns], held = free, np.zeros(n, bool)
        for _ in range(2):
            allowed = nearest(np.nan_to_num(point))[self.columns]
            held |= allowed != point[self.columns]
            pull = np.linalg.lstsq(inverse[held][:, held], (allowed - free)[held])[0]
            point[self.columns] = np.where(held, allowed, free + inverse[:, held] @ pull)
        for column, size in self.choices.items():
            options = np.tile(best, (size, 1))
            options[:, column] = range(size)
            point[column] = self(options).argmin()
        return nearest(np.nan_to_num(point))

    def _features(self, points: np.ndarray) -> np.ndarray:
        z = (points[:, self.columns] - self.centre) @ self.basis
        options = [points[:, [i]] == np.arange(size) for i, size in self.choices.items()]
        squares = z[:, self.pairs[0]] * z[:, self.pairs[1]]
        return np.hstack([np.ones((len(z), 1)), z, squares, *options])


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
            allowed = Internals(es).limits.nearest(torch.from_numpy(point).to(mean))
            return allowed.cpu().double().numpy()

        mean, best = es.mean, self.points[int(np.argmin(self.costs))].numpy()
        with np.errstate(all="ignore"):
            point = torch.from_numpy(model.minimum(best, nearest)).to(mean)
        return point if point.isfinite().all() else mean
