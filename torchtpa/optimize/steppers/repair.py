"""Find a feasible point beside a mean that is not.

An augmented Lagrangian leads the search onto its active constraints, where each is met by half
of the samples. With many of them, no sample is ever feasible.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from torchtpa.utils.stateful import Stateful

MOST_POINTS = 400
NEWTON_STEPS = 4
# A repair aims this many standard deviations of a constraint's recent values inside it.
MARGIN = 0.01


@dataclass
class Repair(Stateful):
    """A repair operator: Newton steps on a linear model of the constraints, from recent samples."""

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
