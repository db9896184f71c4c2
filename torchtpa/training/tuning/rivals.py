"""Set a search aside for a while, to see whether another start does better."""

from dataclasses import dataclass, field, replace

from torchtpa.rollouts.interface import Outcome
from torchtpa.training.attempt import Attempt, Start
from torchtpa.training.tuning.horizon import rank_correlation

DUEL_EPISODES = 8  # which the two means play, on the same seeds
GIVEN_SIGMA_GENERATIONS, RIVAL_SIGMA_GENERATIONS = 3, 5
BETWEEN_DUELS, MOST_DUELS = 16, 4  # generations, and duels, for a rival with a hidden layer
MOST_TRIES = 3
ENOUGH_EPISODES = 4


@dataclass
class Rivals:
    waiting: list[Start] = field(default_factory=list)
    parked: Attempt | None = None  # while its rival has the steps
    duel_due: bool = False
    defeats: int = 0

    def challenger(self, attempt: Attempt, stalled: bool, outcome: Outcome) -> Start | None:
        """A σ far from the default is challenged early, and a linear policy once it stalls."""
        if self.parked is not None or not self.waiting:
            return None
        stalled = stalled and not _chance_may_be_to_blame(outcome, attempt.effort.now)
        due = (
            stalled if self.waiting[0].hidden else attempt.es.generation >= GIVEN_SIGMA_GENERATIONS
        )
        return self.waiting.pop(0) if due else None

    def watch(self, rival: Attempt) -> None:
        between = BETWEEN_DUELS if rival.start.hidden else RIVAL_SIGMA_GENERATIONS
        self.duel_due = self.parked is not None and rival.es.generation % between == 0

    def settle(self, rival: Attempt, rival_leads: bool) -> Attempt | None:
        """The winner, or None while the rival may still catch up."""
        self.duel_due = False
        if rival.start.hidden and not rival_leads:
            if rival.es.generation < BETWEEN_DUELS * MOST_DUELS:
                return None
            if self.defeats + 1 < MOST_TRIES:
                self.defeats += 1  # its first weights may have been to blame
                self.waiting.append(replace(rival.start, number=rival.start.number + 1))
        winner, self.parked = rival if rival_leads else self.parked, None
        return winner


def _chance_may_be_to_blame(outcome: Outcome, episodes: int) -> bool:
    """Where candidates are ranked by when they fail, more play helps sooner than a new network."""
    by_failing = rank_correlation(outcome.lengths, outcome.shaped) > 0.5
    return by_failing and episodes < ENOUGH_EPISODES
