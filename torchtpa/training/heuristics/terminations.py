"""Count when episodes fail, so that they can be cut short without hiding any failure."""

from dataclasses import dataclass

import numpy as np

from torchtpa.utils.stateful import Stateful

# Of the episodes that reach a cut, at most this share may terminate after it.
HIDDEN = 0.25


@dataclass
class Terminations(Stateful):
    """Counts of early terminations, for each mark at which episodes could be cut.

    The counts fade by half with each update.
    """

    passed: list[float]  # episodes that went on beyond the mark
    late: list[float]  # of those, the ones that terminated early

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

    def are_hidden_by(self, k: int) -> bool:
        """Tell whether a cut at this mark would teach the search to fail just after it."""
        return self.late[k] > HIDDEN * self.passed[k]
