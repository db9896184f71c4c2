"""Whether to score candidates on whole episodes or on segments, and which of them first."""

import numpy as np

from torchtpa.errors import InputError
from torchtpa.policies.policy import Policy
from torchtpa.settings.defaults import LARGEST_EXHAUSTED, segment_popsize
from torchtpa.settings.schema import Settings
from torchtpa.tasks.exploring import Step

FEWEST_SEGMENTS = 256  # in a generation; a policy so large that fewer fit gets whole episodes


def rewards_vary(episodes: list[list[Step]]) -> bool:
    """Apart from an episode's last, which comes too seldom for a value baseline to learn from."""
    return len(np.unique([step.reward for steps in episodes for step in steps[1:-1]])) > 1


def why_not_segments(s: Settings, policy: Policy, n: int, episodes: list[list[Step]]) -> str | None:
    """For a search over `n` weights, and a survey's episodes."""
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
    return None if rewards_vary(episodes) else "the first episodes' steps all earn the same"


def begins_with_segments(s: Settings, n: int) -> bool:
    """CMA-ES needs few episodes for few weights, and sees rewards that are slow to come."""
    return s.fitness == "segment" or (s.fitness == "auto" and n > LARGEST_EXHAUSTED)
