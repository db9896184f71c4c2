"""How much a generation plays: more, once noise hides the progress."""

from dataclasses import dataclass


@dataclass
class Effort:
    """Little learns fastest at first. But then more candidates average out more noise, and more
    episodes tell a policy that seldom fails from one that never does. The two double in turn.
    """

    popsize: int
    most_popsize: int
    now: int  # episodes for each candidate
    most: int
    before: int = 0  # in the last generation
    candidates_next: bool = True

    def double(self) -> str | None:
        """Says what it did, if there was room."""
        if self.popsize < self.most_popsize and (self.candidates_next or self.now >= self.most):
            self.popsize, self.candidates_next = min(2 * self.popsize, self.most_popsize), False
            return f"the population is now {self.popsize}"
        if self.now < self.most:
            self.now, self.candidates_next = min(2 * self.now, self.most), True
            return f"each candidate now plays {self.now} episodes"
        return None
