"""Episode seeds. Each purpose draws from a range of its own, so no two can ever share one."""

from enum import IntEnum

import numpy as np

RANGE = 1 << 29  # Four such ranges fit into the 31 bits that every simulator accepts.


class Purpose(IntEnum):
    LATER = 0  # for `torchtpa eval` and `play`
    TRAINING = 1
    CHOOSING = 2  # for choosing among saved policies, and for confirming the target
    REPORTING = 3


def episode_seeds(run_seed: int, purpose: Purpose, first: int, count: int) -> np.ndarray:
    start = int(np.random.SeedSequence([run_seed, purpose]).generate_state(1)[0])
    return purpose * RANGE + (start + first + np.arange(count, dtype=np.int64)) % RANGE
