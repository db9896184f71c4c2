"""Many copies of a task that are stepped together, each a row of the same arrays."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

Array = Any  # NumPy's or torch's, as the simulator likes


class BatchedEnv:
    """A batched environment, as `Runner` needs one."""

    threads = 1
    costly_rows = False  # whether to look at once when a row ends, to drop it or to read its info
    drops_rows = True  # whether finished rows are dropped, or else stepped on and ignored
    fewest_rows = 1  # With fewer rows than this, the task's own `step` is faster.
    mask: Array | None = None  # which actions are legal now, (rows, choices)
    has_given_mask = False
    rows = 0  # the number of rows, if that is fixed
    most_rows = math.inf
    takes_single_actions = False  # whether `step` takes a sequence of actions, and not one batch
    keeps_time = False  # whether it applies any imposed time limit itself
    row_at_fault = 0  # the row that raised an exception, if that is known
    building_seconds = 0.0  # the time spent on building environments

    # For segments, whose rows go on from one episode into the next.
    truncated: Array = False  # which of the rows that have just ended did so by a time limit
    resets_itself = False  # whether it resets a finished row itself, without `reset_rows`
    spends_a_step_on_reset = False  # whether such a reset takes a step, whose action is ignored
    hides_last_observation = False  # whether the next episode's first observation replaces the last

    def prepare(self, stage: bytes, reported: bool) -> None:
        """Take the next batch's stage of a curriculum, and whether the user will see its score."""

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

    def agents_in_turn(self) -> list[Any]:
        """Return, for each row of a team's task, the agent whose observation it has just given."""
        raise NotImplementedError

    def was_cut(self, row: int) -> bool:
        """Tell whether this row's episode has just ended by a limit that is not the task's own."""
        return False

    def close(self) -> None:
        pass
