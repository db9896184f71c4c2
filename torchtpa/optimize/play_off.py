"""Choose among a search's finalists by fresh values, since noise flatters the best seen."""

import math
import time
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchtpa.modules.loss import Loss
from torchtpa.modules.stash import Stash
from torchtpa.utils.comparing import gains_over, mean_costs

MOST_REPEATS = 25
# The final comparison gets one repeat for this many evaluations of the whole search.
BUDGET_FOR_EACH = 40
# Choosing gets this share of the time that is left, and scoring the winner gets the rest.
CHOOSING_SHARE = 0.6
# A score gives the costs (finalists, examples) of some finalists, on the same random numbers.
Score = Callable[[list[int]], Tensor]
Clock = Callable[[], float]  # A clock gives a time of `time.monotonic`.


def affordable_repeats(budget: float, scorings: int) -> int:
    """Return how often each of so many scorings is made, or 0 if they would leave no search."""
    return int(min(MOST_REPEATS, max(1, budget / BUDGET_FOR_EACH))) if budget > scorings else 0


def winner_of(
    score: Score, finalists: int, repeats: int, deadline: float, clock: Clock = time.monotonic
) -> int:
    """Return the best finalist under noise.

    The first is the start. It stays unless another leads it by more than a standard error.
    """
    now = clock()
    until = now + CHOOSING_SHARE * (deadline - now)
    start, *others = _repeated(score, list(range(finalists)), repeats, until, clock)
    gains = [gains_over(start, costs) for costs in others]
    best = max(range(len(gains)), key=lambda index: float(gains[index].mean()))
    error = float(gains[best].std()) / math.sqrt(len(start)) if len(start) > 1 else 0.0
    return best + 1 if gains[best].mean() > error else 0


def fresh_cost(
    score: Score, finalist: int, repeats: int, deadline: float, clock: Clock = time.monotonic
) -> float:
    """Return a finalist's cost, on values that had no part in choosing it."""
    return float(mean_costs(_repeated(score, [finalist], repeats, deadline, clock)))


def _repeated(score: Score, indices: list[int], repeats: int, until: float, clock: Clock) -> Tensor:
    rounds = [score(indices)]
    while len(rounds) < repeats and clock() < until:
        rounds.append(score(indices))
    return torch.cat(rounds, 1)


class Finalists:
    """The weights that may come back in a module, with those that it came with first."""

    def __init__(self, loss: Loss) -> None:
        self.loss, self.stashes = loss, [Stash(loss.parameters)]
        self.first_statistics = loss.statistics.copy()

    def add(self, values: Sequence[Tensor] = ()) -> Stash:
        """Add these weights, or else the present ones."""
        self.stashes.append(Stash(self.loss.parameters, values))
        return self.stashes[-1]

    def restore_start(self) -> None:
        self.stashes[0].restore()
        self.loss.statistics.restore(self.first_statistics)

    def choose(self, is_noisy: bool, repeats: int, deadline: float) -> tuple[Stash, float]:
        """Leave the best in the module. Return it, with its loss in plain calls."""
        deadline = self.loss.processes.from_first(deadline)
        if is_noisy:
            winner = winner_of(self._score, len(self.stashes), repeats, deadline, self._clock)
        else:
            winner = int(mean_costs(self._score(list(range(len(self.stashes))))).argmin())
        if not winner:
            self.restore_start()
        # Running statistics need some calls to arrive at the winner's.
        calls = repeats if is_noisy or self.loss.statistics.buffers else 1
        cost = fresh_cost(self._score, winner, calls, deadline, self._clock)
        return self.stashes[winner], self.loss.sign * cost

    def _clock(self) -> float:
        return float(self.loss.processes.from_first(time.monotonic()))

    def _score(self, indices: list[int]) -> Tensor:
        return torch.cat(self.loss.processes.gathered(self._score_here(indices)), 1)

    def _score_here(self, indices: list[int]) -> Tensor:
        loss, stashes = self.loss, [self.stashes[index] for index in indices]
        if loss.at_once and len(stashes) > 1:
            columns = zip(*(stash.tensors() for stash in stashes), strict=True)
            return loss.costs_of_stacks(next(loss.in_turn([list(map(torch.stack, columns))])))
        rows = []
        for stash in loss.in_turn(stashes):
            stash.restore()
            rows.append(loss.costs())
        if len(set(map(len, rows))) > 1:  # The loss has drawn batches of different sizes itself.
            rows = [mean_costs(row[None]) for row in rows]
        return torch.stack(rows)
