"""A linear or quadratic model of a function, fitted to its values by weighted least squares."""

from collections.abc import Callable, Mapping

import numpy as np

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
    """The richest model that so many points can carry. Each option of a choice adds a constant."""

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
        lengths = (
            np.maximum(lengths, np.linalg.norm(slope) / 2) if not len(self.pairs[0]) else lengths
        )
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
