"""Choose among a noisy search's finalists by fresh values, since noise flatters the best seen."""

import math
import statistics

from torch import Tensor

from torchtpa.optimize.scoring import Scorer

MOST_REPEATS = 10
BUDGET_FOR_EACH = 200  # evaluations of the whole search, for each repeat


def affordable_repeats(budget: float, scorings: int) -> int:
    """How often each of so many `scorings` is made. Never, if they would leave no search."""
    return int(min(MOST_REPEATS, max(1, budget / BUDGET_FOR_EACH))) if budget > scorings else 0


def play_off(scorer: Scorer, finalists: Tensor, repeats: int) -> tuple[Tensor, float]:
    """The winner, and its cost on values that had no part in choosing it."""

    def average_costs(points: Tensor) -> list[float]:
        rounds = [scorer.score(points.clone).costs for _ in range(repeats)]
        usable = ([c for c in column if c < math.inf] for column in zip(*rounds, strict=True))
        return [statistics.fmean(costs or [math.inf]) for costs in usable]

    costs = average_costs(finalists)
    winner = finalists[costs.index(min(costs))]
    return winner, average_costs(winner[None])[0]
