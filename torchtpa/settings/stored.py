"""A run's own settings: telling its config.toml from a user's file, and reading earlier formats."""

from collections.abc import Mapping
from typing import Any

from torchtpa.errors import InputError
from torchtpa.settings.schema import read_settings
from torchtpa.storage import FORMAT

VERSION_KEY = "format_version"
# The first configs have no version, and are known by holding all of these. Never add to the list.
UNVERSIONED_KEYS = frozenset((
    "env_kwargs", "wrappers", "alive_bonus", "agent", "hidden", "activation", "bias", "step_size",
    "alpha", "beta", "probe_width", "smoothing", "postpone_mean", "covariance", "decomposition",
    "restarts", "seed", "max_steps", "eval_episodes", "device", "backend", "no_preset",
    "checkpoint_seconds",
))  # fmt: skip


class Stored(dict[str, Any]):
    """The settings of a run as it was made. No preset may add to them."""


def read_file_settings(table: Mapping[str, Any], origin: str) -> dict[str, Any]:
    settings = {name: value for name, value in table.items() if name != VERSION_KEY}
    version = table.get(VERSION_KEY, 1 if settings.keys() >= UNVERSIONED_KEYS else None)
    if version is None:
        return read_settings(settings, origin)
    if type(version) is not int or not 1 <= version <= FORMAT:
        raise InputError(
            f"{origin} has format version {version!r}, and this torchtpa reads up to {FORMAT}. "
            "Upgrade torchtpa."
        )
    return Stored(upgraded_settings(read_settings(settings, origin), version))


def upgraded_settings(settings: dict[str, Any], version: int) -> dict[str, Any]:
    """With the values that make each later setting behave as that format's release did."""
    if version > 1:
        return settings
    as_then = {
        "horizon": "off",
        "first_inputs": "all",
        "normalize": "running",
        "action_masks": False,
        "rival_sigma": 0.0,
        "rival_hidden": 0,
        "stall_generations": 15,
    }
    return as_then | settings  # a given popsize, which they all hold, never grows
