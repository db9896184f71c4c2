"""The one check that every option which a user gives either takes effect or is named."""

from collections.abc import Iterator
from typing import Any

from torchtpa.policies.agents import PRESETS
from torchtpa.settings.layers import given_by_user
from torchtpa.settings.schema import (
    EPISODE_SETTINGS,
    SEGMENT_SETTINGS,
    TPA_SETTINGS,
    Settings,
    flag,
)
from torchtpa.training.config import RunConfig
from torchtpa.utils.values import storable


def unused_options(
    config: RunConfig, layers: list[dict[str, Any]], options: Settings
) -> Iterator[str]:
    """Yield a message for each option in the user's `layers` that the run does not follow."""
    for name, value in given_by_user(layers).items():
        if why := _why_unused(name, value, config, options):
            yield f"{flag(name)} has no effect {why}."


def _why_unused(name: str, value: Any, config: RunConfig, s: Settings) -> str | None:
    is_merged = name in ("init", "agent", "env_kwargs", "backend", "workers", "config", "fitness")
    if not is_merged and storable(getattr(s, name)) != storable(value):
        return "here, since it was written for a setting that a later one has replaced"
    if name in SEGMENT_SETTINGS and config.methods[0] != "segment":
        return "on whole episodes" + (", which come first" if "segment" in config.methods else "")
    if name in EPISODE_SETTINGS and "episode" not in config.methods:
        return "on segments"
    if name in TPA_SETTINGS and s.step_size not in ("tpa", "tpa-lagged"):
        return f"on {s.step_size}"
    if name == "max_popsize" and value > config.episodes.popsize and not s.restarts:
        return "without --restarts"
    if name == "decomposition" and config.episodes.covariance != "full":
        return f"on a {config.episodes.covariance} covariance"
    if name in ("activation", "bias") and config.stored["agent"] not in PRESETS:
        return "on your own network"
    if name == "worker_timeout" and config.stored.get("workers") in (None, 1) and not s.ray:
        return "without workers"
    return None
