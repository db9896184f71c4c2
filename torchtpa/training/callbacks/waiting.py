"""How far a slow first generation has got, and how long the run will take."""

import math
import time

from torchtpa.training.build import Setup
from torchtpa.utils.text import duration

SLOW_SECONDS = 2.0  # A quicker generation needs no progress report.


class FirstGeneration:
    """The progress of the first generation that this process plays."""

    def __init__(self, setup: Setup) -> None:
        count, search = setup.workers.workers, setup.portfolio.search
        self.setup, self.began = setup, time.monotonic()
        self.episodes, self.most_steps = search.workload
        self.steps = self.ended = 0
        workers = count if isinstance(count, int) else 1
        # Workers tell of nothing until their part is played, so the clock stands in for them.
        self.longest = self.most_steps * setup.named.info.step_seconds / workers or math.inf

    def count(self, steps: int, episodes: int) -> tuple[float, str] | None:
        """Count some progress.

        Once the wait is long, return the share that is done and a line about it.
        """
        self.steps, self.ended = self.steps + steps, self.ended + episodes
        seconds = time.monotonic() - self.began
        if seconds < SLOW_SECONDS:
            return None
        done = max(self.steps / self.most_steps, self.ended / self.episodes)
        done = min(done or seconds / self.longest, 0.99)
        line = f"gen {self.setup.portfolio.run.generation + 1:,} is {done:.0%} played"
        left = f", about {duration(seconds * (1 - done) / done)} left" if done >= 0.005 else ""
        return done, f"{line} after {duration(seconds)}{left}"

    def forecast(self, seconds: float, steps: int) -> str | None:
        """Say how long the budget will take, from one generation's seconds and steps."""
        s, run = self.setup.config.budget, self.setup.portfolio.run
        left = min(
            (s.max_steps - run.env_steps) / max(steps, 1),
            s.max_generations - run.generation,
            s.max_seconds / seconds - 1,
        )
        if seconds < SLOW_SECONDS or left <= 0:
            return None
        return (
            f"That generation took {duration(seconds)}. At this rate the rest of the budget takes "
            f"about {duration(left * seconds)}."
        )
