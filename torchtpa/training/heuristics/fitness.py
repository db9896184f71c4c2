"""Whether to score candidates on whole episodes or on segments, and which of them first."""

from collections.abc import Collection

from torchtpa.settings.schema import (
    EPISODE_SETTINGS,
    SEGMENT_SETTINGS,
    SHARED_SEARCH_SETTINGS,
    Settings,
    flag,
)
from torchtpa.tasks.info import EnvInfo
from torchtpa.training.config import PolicyInfo
from torchtpa.training.defaults import LARGEST_EXHAUSTED
from torchtpa.utils.errors import InputError

# A table may have this many weights and still count as small, since a state uses only its own.
LARGEST_TABLE = 100


def choose_methods(
    s: Settings, env: EnvInfo, policy: PolicyInfo, given: Collection[str]
) -> tuple[tuple[str, ...], str]:
    """Return the methods in the order of their turns, and why the first was chosen.

    Whole episodes see rewards that are slow to come, and they are cheap for few weights, but only
    if one episode says much about a policy.
    """
    if policy.is_recurrent and s.fitness == "segment":
        raise InputError(
            "--fitness segment cannot train a recurrent policy, since each candidate would "
            "inherit another's memory. Use --fitness episode, or stack observations with "
            "gymnasium.wrappers:FrameStackObservation."
        )
    if s.fitness != "auto":
        own = SEGMENT_SETTINGS if s.fitness == "segment" else EPISODE_SETTINGS
        deciding = [name for name in (*own, *SHARED_SEARCH_SETTINGS) if name in given]
        if "fitness" in given or not deciding:
            return (s.fitness,), ""
        return (s.fitness,), f"{flag(deciding[0])} was given without --fitness"
    if policy.is_recurrent:
        return ("episode",), "the policy is recurrent"
    is_table = env.is_tabular and policy.weights <= LARGEST_TABLE
    if policy.weights > LARGEST_EXHAUSTED and not is_table:
        return ("segment", "episode"), "the policy has many weights"
    if env.counts_steps:
        return ("episode", "segment"), "the policy has few weights, and every step earns the same"
    if not (env.has_costs or is_table):  # Costs would teach segments to do nothing.
        return ("segment", "episode"), "no step has earned a negative reward"
    if env.starts_vary and not is_table:
        return ("segment", "episode"), "episodes start in very different states"
    return ("episode", "segment"), "the policy has few weights, and episodes start alike"
