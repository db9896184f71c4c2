"""Count when episodes fail, so that they can be cut short without hiding any failure."""

from dataclasses import dataclass

import numpy as np

from torchtpa.utils.stateful import Stateful

HIDDEN = 0.25  # of the episodes that reach a cut, the share that may terminate after it
RARE = 0.3  # of all early terminations, the share that may come after a cut that loses nothing
ALIKE = 0.02  # the spread of the survivors' returns, as a share of what a termination costs


@dataclass
class Terminations(Stateful):
    """Counts of early terminations, for each mark at which episodes could be cut. They fade by
    half with each update.
    """

    passed: list[float]  # episodes that went on beyond the mark
    late: list[float]  # of those, the ones that terminated early
    total: float = 0.0
    decisive: bool = False  # whether little else sets returns apart

    def update(
        self, returns: np.ndarray, lengths: np.ndarray, whole: int, marks: tuple[int, ...]
    ) -> None:
        """Count the failures in uncut episodes.

        Ending early is a failure only if it costs return.
        """
        costly = (lengths - lengths.mean()) @ (returns - returns.mean()) > 0
        failed = (lengths < whole) & costly
        for k, mark in enumerate(marks):
            self.passed[k] = self.passed[k] / 2 + float((lengths > mark).sum())
            self.late[k] = self.late[k] / 2 + float((lengths[failed] > mark).sum())
        self.total = self.total / 2 + float(failed.sum())
        if failed.any() and (~failed).sum() >= 2:
            cost = returns[~failed].mean() - returns[failed].mean()
            self.decisive = bool(returns[~failed].std() < ALIKE * cost)

    def are_hidden_by(self, k: int) -> bool:
        """Tell whether a cut at this mark would teach the search to fail just after it."""
        return self.late[k] > HIDDEN * self.passed[k]

    def are_settled_by(self, k: int) -> bool:
        """Tell whether an episode that gets to this mark has as good as earned the full return."""
        return self.decisive and self.late[k] <= RARE * self.total
