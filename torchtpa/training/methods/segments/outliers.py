"""Keep one wild observation or reward from spoiling the statistics of a whole run."""

import torch
from torch import Tensor

from torchtpa.policies.observations import CLIP, Moments

# This share of a generation's observations, at each end, does not count as ordinary.
WILD_SHARE = 0.005
# An input's spread may grow by at most this factor in a generation.
GROWTH = 100.0
# A reward is wild if it departs from the median by this many times the usual departure.
FAR_REWARD = 1000.0
# The square of a larger reward might not fit in float32.
LARGEST_REWARD = 1e15


def tamed_observations(rows: Tensor, known: Moments) -> Tensor:
    """Return the rows (count, inputs), with values far beyond the ordinary ones brought nearer.

    One such value would inflate its input's deviation for ever, and blind the policy to it.
    """
    if len(rows) < 2:
        return rows
    shift, scale = (torch.tensor(a, device="cpu").to(rows) for a in known.shift_and_scale())
    lowest, highest = rows.aminmax(dim=0)
    distance = torch.maximum(highest - shift, shift - lowest) * scale
    suspects = (distance > CLIP).nonzero()[:, 0]
    if not len(suspects):
        return rows
    columns, rank = rows[:, suspects], 2 + int(WILD_SHARE * len(rows))
    low, high = (columns.topk(rank, 0, largest).values[-1] for largest in (False, True))
    centre, deviation = shift[suspects], 1 / scale[suspects]
    # An input that is nearly always the same has no span, and its rare values are all that it says.
    span = torch.where(high > low, high - low, CLIP * deviation)
    low, high = low - span, high + span
    if known.count:
        limits = centre - GROWTH * deviation, centre + GROWTH * deviation
        low, high = low.clamp(*limits), high.clamp(*limits)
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
