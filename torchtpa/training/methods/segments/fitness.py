"""From a generation's steps, with any wild ones tamed, to each segment's fitness."""

import torch
from torch import Tensor

from torchtpa.policies.observations import CLIP, Moments

TD_LAMBDA = 0.95  # the λ of the baseline's λ-returns
# The steps after a segment still say something about it, and fade by this factor.
GAE_LAMBDA = 0.95
# A segment's weight is clipped at this many standard deviations.
LARGEST_SCORE = 4.0
# This share of a generation's observations, at each end, does not count as ordinary.
WILD_SHARE = 0.005
# An input's spread may grow by at most this factor in a generation.
GROWTH = 100.0
# A reward is wild if it departs from the median by this many times the usual departure.
FAR_REWARD = 1000.0
# The square of a larger reward might not fit in float32.
LARGEST_REWARD = 1e15


def discounted_sums(terms: Tensor, decays: Tensor) -> Tensor:
    """Return sums[t] = terms[t] + decays[t] sums[t + 1] along each row, in log₂ passes."""
    sums, decays, span = terms.clone(), decays.clone(), 1
    while span < sums.shape[1]:
        sums[:, :-span] += decays[:, :-span] * sums[:, span:]
        decays[:, :-span] = decays[:, :-span] * decays[:, span:]
        span *= 2
    return sums


def segment_fitness(td_errors: Tensor, decays: Tensor, length: int) -> Tensor:
    """Return each segment's fitness, from tables (slots, steps) of TD errors and discounts."""
    later = discounted_sums(td_errors, GAE_LAMBDA * decays) - td_errors
    return td_errors.reshape(-1, length).sum(1) + later.reshape(-1, length)[:, -1]


def standardised(fitness: Tensor, broken: Tensor) -> Tensor:
    """Return clipped z-scores. A segment that met NaN is as bad as any can be."""
    usable = fitness[~broken]
    spread = float(usable.std()) if len(usable) > 1 else 0.0
    scores = (fitness - usable.mean()) / spread if spread else torch.zeros_like(fitness)
    return scores.clamp(-LARGEST_SCORE, LARGEST_SCORE).masked_fill(broken, -LARGEST_SCORE)


def explained_variance(values: Tensor, targets: Tensor) -> float | None:
    """Return the share of the targets' variance that the values predict, if they vary at all."""
    variance = float(targets.var(correction=0))
    return 1 - float((targets - values).var(correction=0)) / variance if variance else None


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
