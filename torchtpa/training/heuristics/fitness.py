"""Whether to score candidates on whole episodes or on segments, and which of them first."""

from torchtpa.settings.schema import Settings
from torchtpa.tasks.info import EnvInfo
from torchtpa.training.config import PolicyInfo
from torchtpa.training.defaults import LARGEST_EXHAUSTED
from torchtpa.utils.errors import InputError


def choose_methods(s: Settings, env: EnvInfo, policy: PolicyInfo) -> tuple[tuple[str, ...], str]:
    """Return the methods in the order of their turns, and why `auto` chose the first."""
    if policy.is_recurrent and s.fitness == "segment":
        raise InputError(
            "--fitness segment cannot train a recurrent policy, since each candidate would "
            "inherit another's memory. Use --fitness episode, or stack observations with "
            "gymnasium.wrappers:FrameStackObservation."
        )
    if s.fitness != "auto":
        return (s.fitness,), ""
    if policy.is_recurrent:
        return ("episode",), "the policy is recurrent"
    if not env.rewards_vary:
        return ("episode", "segment"), "the first episodes' steps all earn the same"
    if policy.weights > LARGEST_EXHAUSTED:
        return ("segment", "episode"), "rewards vary from step to step, and there are many weights"
    if env.starts_vary:
        return ("segment", "episode"), "rewards vary from step to step, and starts do too"
    return ("episode", "segment"), "there are few weights"
