"""Notice an alive bonus: a reward for merely surviving, for which a search learns to stand still.

Every test compares rewards with rewards, so their scale does not matter.
"""

import numpy as np

from torchtpa.rollouts.interface import Outcome
from torchtpa.tasks.exploring import Step

TAKEN_OUT = 0.9  # If all of the bonus were taken out, ending an episode early would cost nothing.
# The bonus teaches dying if this share of the best episodes would have gained by ending early.
MOST = 0.75
# There is more to earn if some step beats the first ones by this share of the rewards' range.
UPSIDE = 0.1


def may_reward_surviving(episodes: list[list[Step]]) -> bool:
    """Tell whether every first step is rewarded, although the rewards are not all equal."""
    rewards = _ordinary(episodes)
    return bool(len(rewards) and min(_first(episodes)) > 0 and np.ptp(rewards) > 0)


def alive_bonus(episodes: list[list[Step]]) -> float:
    """Return what to take out of each step's reward."""
    if not may_reward_surviving(episodes):
        return 0.0
    first, rewards = _first(episodes), _ordinary(episodes)
    # Where no step earns more than the first ones, staying as it began is the task.
    if not rewards.max() - max(first) > UPSIDE * (rewards.max() - np.percentile(rewards, 5)):
        return 0.0
    return TAKEN_OUT * float(np.median(first))


def teaches_dying(outcome: Outcome) -> bool:
    """Tell whether the best episodes would have been fitter, had they ended half as late."""
    best = np.argsort(-outcome.returns)[: max(2, len(outcome.returns) // 4)]
    return bool(np.mean(outcome.peaks[best] < outcome.lengths[best] / 2) >= MOST)


def _first(episodes: list[list[Step]]) -> list[float]:
    return [episode[1].reward for episode in episodes]


def _ordinary(episodes: list[list[Step]]) -> np.ndarray:
    return np.array([s.reward for episode in episodes for s in episode[1:] if not s.terminated])
