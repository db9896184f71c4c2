"""How much a generation plays: more, once noise hides the progress."""

from dataclasses import dataclass

from torchtpa.utils.stateful import Stateful


@dataclass
class Schedule(Stateful):
    """The schedule of the population size and of the episodes for each candidate.

    Few episodes learn fastest at first, but more tell a policy that seldom fails from one that
    never does. A growing population has shown no gain, so it takes turns with them only on request.
    """

    max_popsize: int  # 0 if the population must stay as it is
    episodes: int
    max_episodes: int
    previous_episodes: int = 0  # of the last generation
    popsize_next: bool = True

    def double(self, popsize: int) -> int:
        """Whichever's turn it is, if there is room. Returns the population size to go on with."""
        if popsize < self.max_popsize and (self.popsize_next or self.episodes >= self.max_episodes):
            self.popsize_next = False
            return min(2 * popsize, self.max_popsize)
        if self.episodes < self.max_episodes:
            self.episodes, self.popsize_next = min(2 * self.episodes, self.max_episodes), True
        return popsize
