"""Refuse settings that contradict each other, or that the run would not follow."""

from collections.abc import Collection

from torchtpa.policies.agents import PRESETS
from torchtpa.settings.schema import (
    EPISODE_SETTINGS,
    SEGMENT_SETTINGS,
    TPA_SETTINGS,
    Settings,
    flag,
)
from torchtpa.utils.errors import InputError, suggest

# Each of these settings is for the agents listed with it.
AGENTS_WITH = {
    "hidden": ("mlp", "recurrent", "conv"),
    "squash": ("linear", "mlp"),
    "first_inputs": ("linear", "mlp", "recurrent"),
    "segment_hidden": ("linear",),
}


def refuse_contradictions(s: Settings) -> None:
    """Refuse settings from which no network or task can be built."""
    if isinstance(s.agent, str) and s.agent not in PRESETS and ":" not in s.agent:
        raise InputError(
            f"There is no agent {s.agent!r}.{suggest(s.agent, PRESETS)} "
            f"Use {', '.join(PRESETS)}, a TOML file, or file.py:factory."
        )
    for name, agents in AGENTS_WITH.items():
        if getattr(s, name) and s.agent not in agents:
            raise InputError(
                f"{flag(name)} is for the {' or '.join(agents)} agent. Choose such an agent, or "
                "leave it out."
            )
    if s.agent in AGENTS_WITH["hidden"] and not s.hidden:
        raise InputError(f"The {s.agent} agent needs at least one size in --hidden.")
    if s.agent == "recurrent" and len(s.hidden) > 1:
        raise InputError("The recurrent agent has one hidden layer. Give --hidden one size.")
    if s.memory and (s.agent == "conv" or s.first_inputs):
        other = "--first-inputs" if s.first_inputs else "the conv agent"
        raise InputError(
            f"--memory does not work with {other}. Leave one out, or stack frames with a wrapper."
        )
    if s.ranges and s.agent in PRESETS:
        raise InputError("--ranges is for the parameters of your own module. Name it with --agent.")
    if s.curriculum is not None and s.backend not in ("auto", "gymnasium"):
        raise InputError(
            f"--curriculum rebuilds single environments, which --backend {s.backend} does not use. "
            "Train on --env alone, or leave the curriculum out."
        )
    if s.wrappers and s.backend == "vector":
        raise InputError("--wrappers cannot reach into --vector-env. Wrap it in its own factory.")
    if s.fitness == "segment" and (s.cvar or s.ranges):
        raise InputError(
            f"{flag('cvar' if s.cvar else 'ranges')} is for whole episodes. Leave it out, or use "
            "--fitness episode."
        )


def refuse_unused(s: Settings, given: Collection[str]) -> None:
    """Refuse the first of the user's settings that has no part in this complete configuration."""
    for name in given:
        if why := _why_unused(name, s):
            raise InputError(f"{flag(name)} {why}.")


def _why_unused(name: str, s: Settings) -> str | None:
    if name in SEGMENT_SETTINGS and s.fitness == "episode":
        return "is for segments. Leave it out, or use --fitness segment"
    if name in EPISODE_SETTINGS and s.fitness == "segment":
        return "is for whole episodes. Leave it out, or use --fitness episode"
    if name in TPA_SETTINGS and s.step_size not in ("tpa", "tpa-lagged"):
        return f"has no effect on {s.step_size}. Leave it out, or use --step-size tpa"
    if name == "max_popsize" and s.max_popsize != s.popsize and not s.restarts:
        return f"has no effect on a population of {s.popsize}. Leave it out, or give --restarts"
    if name == "decomposition" and s.covariance != "full":
        return f"has no effect on a {s.covariance} covariance. Leave it out"
    if name in ("activation", "bias") and s.agent not in PRESETS:
        return "has no effect on your own network. Leave it out"
    if name == "worker_timeout" and s.workers in (None, 1) and not s.ray:
        return "has no effect without workers. Leave it out, or give --workers"
    return None
