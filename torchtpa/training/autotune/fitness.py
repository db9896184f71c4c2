"""Whether to score candidates on whole episodes or on segments, and which of them first."""

from dataclasses import replace

import numpy as np

from torchtpa.policies.policy import Policy
from torchtpa.settings.defaults import LARGEST_EXHAUSTED, segment_popsize
from torchtpa.settings.schema import Settings
from torchtpa.tasks.exploring import Step
from torchtpa.utils.errors import InputError

FEWEST_SEGMENTS = 256  # in a generation; a policy so large that fewer fit gets whole episodes
SHORT_EPISODE = 32  # steps: hardly longer than a few segments
VARIED_STARTS = 0.2  # of some input's variance, the share that it has at the starts


def rewards_vary(episodes: list[list[Step]]) -> bool:
    """Apart from an episode's last, which comes too seldom for a value baseline to learn from."""
    return len(np.unique([step.reward for steps in episodes for step in steps[1:-1]])) > 1


def choose_fitness(
    s: Settings, policy: Policy, n: int, episodes: list[list[Step]]
) -> tuple[Settings, str, str | None]:
    """For a search over `n` weights, from a survey's episodes. Returns the settings, when segments
    get a turn, and what `auto` has chosen. It stays `auto` unless segments cannot be played.
    """
    if why := _why_not_segments(s, policy, n):
        return replace(s, fitness="episode"), "never", f"whole episodes, as {why}"
    if s.fitness == "segment":
        return s, "first", None
    if not rewards_vary(episodes):
        return s, "never", "whole episodes, as the first episodes' steps all earn the same"
    if why := _why_segments_first(n, episodes):
        return s, "first", f"segments, as {why}"
    return s, "later", "whole episodes until that stalls, as there are few weights"


def _why_not_segments(s: Settings, policy: Policy, n: int) -> str | None:
    if policy.initial_state(1):
        if s.fitness == "segment":
            raise InputError(
                "--fitness segment cannot train a recurrent policy, since each candidate would "
                "inherit another's memory. Use --fitness episode, or stack observations with "
                "gymnasium.wrappers:FrameStackObservation."
            )
        return "the policy is recurrent"
    if s.fitness == "segment":
        return None
    if segment_popsize(n, s.segment_length * len(policy.normalizer.shift)) < FEWEST_SEGMENTS:
        return "the policy or its observations are too large for segments"
    return None


def _why_segments_first(n: int, episodes: list[list[Step]]) -> str | None:
    """Whole episodes see rewards that are slow to come, and are cheap for few weights, but only
    if one episode says much about a policy.
    """
    if n > LARGEST_EXHAUSTED:
        return "rewards vary from step to step, and there are many weights"
    if max(map(len, episodes)) <= SHORT_EPISODE:
        return None
    starts = np.array([steps[0].observation for steps in episodes])
    everywhere = np.array([step.observation for steps in episodes for step in steps])
    if (starts.var(0) > VARIED_STARTS * everywhere.var(0)).any():
        return "rewards vary from step to step, and starts from episode to episode"
    return None
