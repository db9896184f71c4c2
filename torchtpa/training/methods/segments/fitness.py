"""From a generation's steps to each segment's fitness, and to the baseline's targets."""

import torch
from torch import Tensor

TD_LAMBDA = 0.95  # the λ of the baseline's λ-returns
# The steps after a segment still say something about it, and fade by this factor.
GAE_LAMBDA = 0.95
# A segment's weight is clipped at this many standard deviations.
CLIP = 4.0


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
    return scores.clamp(-CLIP, CLIP).masked_fill(broken, -CLIP)


def explained_variance(values: Tensor, targets: Tensor) -> float | None:
    """Return the share of the targets' variance that the values predict, if they vary at all."""
    variance = float(targets.var(correction=0))
    return 1 - float((targets - values).var(correction=0)) / variance if variance else None
