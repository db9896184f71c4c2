"""When episodes end badly: a cut may spare the steps after the last fall, and must hide none."""

from dataclasses import dataclass

import numpy as np

HIDDEN = 0.25  # of the episodes that pass a mark: if more fall later, the search would learn to
RARE = 0.3  # of all falls
ALIKE = 0.02  # the spread of the survivors' returns, as a share of what a fall costs


@dataclass
class Falls:
    """The counts are for each mark, and fade by half with each update."""

    passed: list[float]
    late: list[float]  # of those that passed, the ones that fell afterwards
    total: float = 0.0
    decisive: bool = False  # whether little else sets returns apart

    def update(
        self, returns: np.ndarray, lengths: np.ndarray, whole: int, marks: tuple[int, ...]
    ) -> None:
        """From episodes that were not cut. Ending early is no fall where it pays, as at a goal."""
        costly = (lengths - lengths.mean()) @ (returns - returns.mean()) > 0
        fell = (lengths < whole) & costly
        for k, mark in enumerate(marks):
            self.passed[k] = self.passed[k] / 2 + float((lengths > mark).sum())
            self.late[k] = self.late[k] / 2 + float((lengths[fell] > mark).sum())
        self.total = self.total / 2 + float(fell.sum())
        if fell.any() and (~fell).sum() >= 2:
            cost = returns[~fell].mean() - returns[fell].mean()
            self.decisive = bool(returns[~fell].std() < ALIKE * cost)

    def are_hidden_by(self, k: int) -> bool:
        return self.late[k] > HIDDEN * self.passed[k]

    def are_settled_by(self, k: int) -> bool:
        """Whoever gets to this mark has as good as earned the full return."""
        return self.decisive and self.late[k] <= RARE * self.total
