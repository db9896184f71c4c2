"""Warnings about a run that would otherwise look like any other."""

from dataclasses import dataclass, field

from torchtpa.runs.named_task import NamedTask
from torchtpa.runs.score import Score
from torchtpa.tasks.opening import warn_of_cap
from torchtpa.training.build import Setup
from torchtpa.training.callbacks.base import Callback, Report
from torchtpa.training.methods.base import Snapshot
from torchtpa.utils.errors import warn

# The user is warned if all episodes of this many generations have had the same return.
FLAT_GENERATIONS = 20
MOSTLY = 0.5


@dataclass
class Notices(Callback):
    """The callback that warns, once of each thing."""

    setup: Setup
    said: set[str] = field(default_factory=set)
    returns_seen: set[float] = field(default_factory=set)  # at most two different returns
    generations: int = 0

    def update(self, report: Report) -> None:
        played, info = report.played, self.setup.named.info
        self.generations += 1
        if len(self.returns_seen) < 2 and len(played.returns):
            self.returns_seen |= {played.returns[0], played.returns[-1]}
        if self.generations == FLAT_GENERATIONS and len(self.returns_seen) == 1:
            self._say(
                f"Every candidate has had a return of {min(self.returns_seen):g}, so there is "
                "nothing to rank them by. Check the reward, or add one for partial success."
            )
        # If the same task is scored, its final episodes show whether it ends by itself just there.
        is_scored = self.setup.named is self.setup.scored
        if played.lengths.max(initial=0) >= info.limit and not is_scored:
            self._say_capped(self.setup.named)
        if played.building > MOSTLY and not self.setup.named.reuse_envs:
            self._say(
                "Most of the time goes to building a new environment for each episode, as a reset "
                "one does not play exactly like a new one. If that does no harm, start the run "
                "with --reuse-envs."
            )

    def of_outcome(self, chosen: Snapshot, score: Score) -> None:
        s = self.setup.settings
        portfolio = self.setup.portfolio
        played = score.episodes + score.broken
        if score.cut:
            self._say_capped(self.setup.scored)
        if not portfolio.run.generation and not self.setup.evaluator.reached_target:
            self._say(
                "No generation was finished, so the saved policy is untrained. Give the run more "
                "time, or shorter episodes with --max-episode-steps."
            )
        if played < s.eval_episodes:
            self._say(
                f"--max-seconds left time to score {played} of {s.eval_episodes} episodes. "
                "`torchtpa eval` plays more."
            )
        if self.setup.evaluator.start and not chosen.generation and portfolio.run.generation:
            renormalised = chosen.moments.is_raw and not portfolio.search.moments.is_raw
            remedy = "--normalize off, if it was made for raw observations, and " * renormalised
            self._say(
                f"Nothing beat the policy that the run began with, so that is kept. Try {remedy}a "
                "smaller --sigma or a longer run."
            )

    def _say_capped(self, task: NamedTask) -> None:
        if task.info.capped and "capped" not in self.said:
            self.said.add("capped")
            warn_of_cap(task.name)

    def _say(self, message: str) -> None:
        if message not in self.said:
            self.said.add(message)
            warn(message)
