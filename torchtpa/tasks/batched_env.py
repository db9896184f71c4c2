"""Many copies of a task that are stepped together, each a row of the same arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np

Array = Any  # NumPy's or torch's, as the simulator likes


class BatchedEnv:
    """A batched environment, as `LockstepRunner` needs one."""

    threads = 1
    costly_rows = False  # whether to look at once when a row ends, to drop it or to read its info
    drops_rows = True  # or else finished rows go on being stepped, and are ignored
    fewest_rows = 1  # below this, the task's own `step` is faster
    mask: Array | None = None  # which actions are legal now, (rows, choices)
    rows = 0  # if their number is fixed

    # For segments, whose rows go on from one episode into the next.
    truncated: Array = False  # which of the rows that have just ended did so by a time limit
    takes_single_actions = False  # a sequence with an action for each row, and not one batch
    resets_itself = False  # a row that has ended; or else `reset_rows` does
    spends_a_step_on_reset = False  # and ignores that step's action
    hides_last_observation = False  # of an episode, behind the first of the next
    row_at_fault = 0  # of an exception, if that is known

    def room(self, wanted: int, may_grow: bool) -> int:
        """Return how many of this many episodes the next `reset` can take."""
        return wanted

    def reset(self, seeds: np.ndarray) -> Array:
        """Begin episodes, and return flat observations (rows, inputs).

        Rows without a seed are ignored.
        """
        raise NotImplementedError

    def step(self, actions: Any) -> tuple[Array, Array, Array]:
        """Return new arrays of the observations, the rewards, and which rows have just ended."""
        raise NotImplementedError

    def reset_rows(self, rows: np.ndarray, seeds: np.ndarray) -> Array:
        """Begin new episodes in these rows alone, and give their observations."""
        raise NotImplementedError

    def keep(self, rows: np.ndarray) -> None:
        """Go on with these rows alone."""
        raise NotImplementedError

    def info(self, row: int) -> Mapping[str, Any]:
        """Return this row's info from the last step."""
        return {}

    def close(self) -> None:
        pass
