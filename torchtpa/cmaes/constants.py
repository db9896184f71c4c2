"""Recombination weights and learning rates: everything that follows from n and λ alone.

Numbers in brackets are the equations of Hansen (2008).
"""

import math
from collections import defaultdict
from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    """The strategy parameters. `mu_w` is the variance effective selection mass, or mu_eff."""

    n: int
    popsize: int
    weights: tuple[float, ...]  # by rank: the μ positive ones, then zeros or negative ones
    mu_w: float
    c_c: float
    c_1: float
    c_mu: float


def default_popsize(n: int) -> int:
    return 4 + int(3 * math.log(n))  # (4)


def make_constants(n: int, popsize: int, *, diagonal: bool, active: bool) -> Constants:
    mu = popsize // 2  # (4)
    raw = [math.log((popsize + 1) / 2) - math.log(rank) for rank in range(1, popsize + 1)]
    better, worse = _summing_to(1, raw[:mu]), raw[mu:]  # (5)
    mu_w = _selection_mass(better)  # (3)

    if diagonal:  # The n entries of a diagonal can be learnt faster than the n² of a matrix.
        c_c = (1 + 1 / n + mu_w / n) / (math.sqrt(n) + 1 / n + 2 * mu_w / n)
        c_1 = 1 / (n + 2 * math.sqrt(n) + mu_w / n)
        c_mu = (mu_w + 1 / mu_w - 1.75) / (n + 4 * math.sqrt(n) + mu_w / 2)
    else:
        c_c = 4 / (n + 4)  # (16)
        c_1 = 2 / ((n + 1.3) ** 2 + mu_w)  # (17)
        c_mu = 2 * (mu_w - 2 + 1 / mu_w) / ((n + 2) ** 2 + mu_w)  # (17)
    c_mu = min(c_mu, 1 - c_1)

    negative_mass = 0.0
    if active and mu > 1:
        negative_mass = min(
            1 + c_1 / c_mu,  # This limit keeps C from decaying.
            1 + 2 * _selection_mass(worse) / (mu_w + 2),
            (1 - c_1 - c_mu) / (n * c_mu),  # This limit keeps C positive definite.
        )
    weights = (*better, *_summing_to(-negative_mass, worse))
    return Constants(n, popsize, weights, mu_w, c_c, c_1, c_mu)


def decoding_rates(c: Constants) -> tuple[float, float]:
    """Return c₁ and c_μ for the scales of diagonal decoding (Akimoto and Hansen, 2020)."""
    c_1 = 1 / (4 * (c.n + 1) ** 0.75 + c.mu_w / 2)
    mass = c.mu_w + 1 / c.mu_w - 2 + c.popsize / (2 * c.popsize + 10)
    return c_1, min(mass * c_1, 1 - c_1)


def shared_among_ties(weights: list[float], costs: list[float]) -> list[float]:
    groups = defaultdict(list)
    for weight, cost in zip(weights, costs, strict=True):
        groups[cost].append(weight)
    shares = {cost: sum(group) / len(group) for cost, group in groups.items()}
    return [shares[cost] for cost in costs]


def _summing_to(total: float, weights: list[float]) -> list[float]:
    factor = total / sum(weights)
    return [factor * weight for weight in weights]


def _selection_mass(weights: list[float]) -> float:
    return sum(weights) ** 2 / sum(weight**2 for weight in weights)
