"""Choose among a noisy search's finalists by fresh values, since noise flatters the best seen."""

import math
import statistics
import time
from collections.abc import Callable

MOST_REPEATS = 10
# The final comparison gets one repeat for this many evaluations of the whole search.
BUDGET_FOR_EACH = 200
# Choosing gets this share of the time that is left, and scoring the winner gets the rest.
CHOOSING_SHARE = 0.6


def affordable_repeats(budget: float, scorings: int) -> int:
    """Return how often each of so many scorings is made, or 0 if they would leave no search."""
    return int(min(MOST_REPEATS, max(1, budget / BUDGET_FOR_EACH))) if budget > scorings else 0


def play_off(
    score: Callable[[list[int]], list[float]], finalists: int, repeats: int, deadline: float
) -> tuple[int, float]:
    """Return the winner's index, and its cost on values that had no part in choosing it.

    `score` gives the costs of some finalists, on common random numbers. One round is always
    played, and further ones until `deadline`.
    """

    def average_costs(indices: list[int], until: float) -> list[float]:
        rounds = [score(indices)]
        while len(rounds) < repeats and time.monotonic() < until:
            rounds.append(score(indices))
        usable = ([c for c in column if c < math.inf] for column in zip(*rounds, strict=True))
        return [statistics.fmean(costs or [math.inf]) for costs in usable]

    now = time.monotonic()
    costs = average_costs(list(range(finalists)), now + CHOOSING_SHARE * (deadline - now))
    winner = costs.index(min(costs))
    return winner, average_costs([winner], deadline)[0]
