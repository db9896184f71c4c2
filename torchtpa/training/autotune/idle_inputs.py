"""Find inputs that are nearly always zero, such as contact forces.

Normalised, their rare spikes swamp the other inputs, and their weights only add noise to a search.
"""

import numpy as np

from torchtpa.tasks.exploring import Step

ZERO_SHARE = 0.5
FEWEST_IDLE, FEWEST_LEFT = 16, 4  # fewer do no harm; and something must be left to learn from


def useful_inputs(episodes: list[list[Step]]) -> list[int] | None:
    """None for all of them."""
    if not episodes:
        return None
    table = np.array([step.observation for episode in episodes for step in episode])
    idle = (table == 0).mean(0) > ZERO_SHARE
    if idle.sum() < FEWEST_IDLE or (~idle).sum() < FEWEST_LEFT:
        return None
    # One-hot codes, counts and pixels are mostly zero too, and matter. They are never negative.
    signed = (table[:, idle] < 0).any(0).sum()
    return np.flatnonzero(~idle).tolist() if signed > table[:, idle].any(0).sum() / 2 else None
