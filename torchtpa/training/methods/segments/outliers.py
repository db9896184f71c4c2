"""Keep one wild observation or reward from spoiling the statistics of a whole run."""

import torch
from torch import Tensor

from torchtpa.policies.observations import Moments

# An observation is wild if it lies this many standard deviations from the mean, and this many spans
# of the generation's ordinary observations from those.
FAR = 100.0
# This share of a generation's observations, at each end, does not count as ordinary.
WILD_SHARE = 0.005
# A reward is wild if it departs from the median by this many times the usual departure.
FAR_REWARD = 1000.0
# The square of a larger reward might not fit in float32.
LARGEST_REWARD = 1e15


def tamed_observations(rows: Tensor, known: Moments) -> Tensor:
    """Return the rows (count, inputs), with values far beyond the others brought nearer.

    One such value would inflate its input's deviation for ever, and blind the policy to it.
    """
    if len(rows) < 2:
        return rows
    shift, scale = (torch.tensor(a, device="cpu").to(rows) for a in known.shift_and_scale())
    lowest, highest = rows.aminmax(dim=0)
    distance = torch.maximum(highest - shift, shift - lowest) * scale
    suspects = (distance > FAR).nonzero()[:, 0]
    if not len(suspects):
        return rows
    columns, rank = rows[:, suspects], 2 + int(WILD_SHARE * len(rows))
    low, high = (columns.topk(rank, 0, largest).values[-1] for largest in (False, True))
    reach = FAR * (high - low)
    low, high = low - reach, high + reach
    if known.count:  # What has been seen may only grow by this factor in a generation.
        centre, limit = shift[suspects], FAR / scale[suspects]
        low, high = (end.clamp(centre - limit, centre + limit) for end in (low, high))
    tamed = rows.clone()
    tamed[:, suspects] = columns.clamp(low, high)
    return tamed


def tamed_rewards(rewards: Tensor, usable: Tensor) -> Tensor:
    """Return the rewards, with a huge one limited to a size that still dwarfs the rest."""
    rewards = rewards.clamp(-LARGEST_REWARD, LARGEST_REWARD)
    median = rewards[usable].median()
    departures = (rewards[usable] - median).abs()
    if not departures.any():
        return rewards
    reach = FAR_REWARD * departures[departures > 0].median()
    return rewards.clamp(median - reach, median + reach)
