"""Layer a new run's settings: flags over --config, over the task's preset, over the defaults."""

import math
import warnings
from pathlib import Path
from typing import Any

from torchtpa.errors import InputError, suggest
from torchtpa.policies.agents import PRESETS
from torchtpa.policies.file import read_policy_record
from torchtpa.settings.resume import CODE
from torchtpa.settings.schema import (
    TPA_SETTINGS,
    Settings,
    flag,
    nearest_sigma,
    read_settings,
)
from torchtpa.settings.stored import Stored
from torchtpa.settings.toml_files import anchor, read_toml
from torchtpa.storage import reading
from torchtpa.user_code import UNNAMED

PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the preset folders inside the package; a checkout has them beside it.
PRESET_ROOT = PACKAGE / "presets" if (PACKAGE / "presets").is_dir() else PACKAGE.parent

# A value chosen for one agent, task, σ or count means nothing once a higher layer chooses another.
FOLLOWERS = {
    "agent": ("hidden", "activation", "bias", "sigma", "sigma_limits"),
    "env": ("target", "reuse_envs"),
    "sigma": ("sigma_limits",),
    "episodes": ("max_episodes",),
}
DENSE_AGENTS = ("linear", "mlp", "recurrent")


def explicit_layers(keywords: dict[str, Any]) -> list[dict[str, Any]]:
    """What the user said, weakest first: their --config file, then flags or keywords."""
    given = anchor(read_settings(keywords), Path.cwd())
    layers = [given]
    if "config" in given:
        config = anchor(read_toml(Path(given["config"]).expanduser()), Path.cwd())
        if "config" in config:
            raise InputError(f"{given['config']} cannot name another config. Merge the two files.")
        layers.insert(0, config)
    return [_with_agent_file(layer) for layer in layers]


def merge(*layers: dict[str, Any]) -> dict[str, Any]:
    merged: dict[str, Any] = {}
    for layer in layers:
        if layer.get("hidden") and "agent" not in layer and merged.get("agent") == "linear":
            layer = layer | {"agent": "mlp"}
        for leader, followers in FOLLOWERS.items():
            before = merged.get(leader, UNNAMED)
            if leader in layer and before != UNNAMED and before != layer[leader]:
                merged = {name: value for name, value in merged.items() if name not in followers}
        merged |= layer
    return merged


def new_run_settings(layers: list[dict[str, Any]]) -> Settings:
    said = merge(*layers)
    if "env" not in said and "vector_env" not in said:
        raise InputError("Name an environment, as in --env CartPole-v1.")
    preset = _task_preset(said, layers)
    network = _network_of(said["init"], said) if "init" in said else {}
    chosen = merge({"agent": "linear"}, preset, network, *layers)
    if "tensor_env" in chosen:
        chosen["backend"] = _backend_for("tensor", chosen)
    if "vector_env" in chosen:
        chosen["backend"] = _backend_for("vector", chosen)
    chosen = _preset("agents", chosen["agent"]) | chosen
    if "sigma" in chosen and "sigma" not in said:
        chosen["sigma"] = nearest_sigma(chosen["sigma"], chosen.get("sigma_limits"))
    settings = Settings(**chosen)
    _check_together(settings, layers[-1])
    return settings


def _backend_for(needed: str, chosen: dict[str, Any]) -> str:
    """`--backend gymnasium` sets a user's batched form aside, if the real one is there too."""
    backend = chosen.get("backend", "auto")
    if backend not in ("auto", needed) and (backend != "gymnasium" or "env" not in chosen):
        raise InputError(f"--{needed}-env contradicts --backend {backend}. Leave one of them out.")
    return needed if backend == "auto" else backend


def _task_preset(said: dict[str, Any], layers: list[dict[str, Any]]) -> dict[str, Any]:
    """Presets improve from release to release. That must neither change a stored run's
    settings, nor get the user's own refused.
    """
    stored = any(
        isinstance(layer, Stored) and layer.get("env") == said.get("env") for layer in layers
    )
    if stored or said.get("no_preset"):
        return {}
    preset = _preset("envs", said.get("env"))
    if said.get("beta", 0) >= preset.get("alpha", math.inf):
        del preset["alpha"]
    if said.get("episodes", 0) > preset.get("max_episodes", math.inf):
        del preset["max_episodes"]
    if said.get("max_episodes", math.inf) < preset.get("episodes", 0):
        del preset["episodes"]
    if said.get("backend") == "tensor" or "tensor_env" in said:
        preset.pop("patience", None)
    other_inputs = said.get("env_kwargs") or said.get("wrappers")
    if other_inputs or said.get("agent", "linear") not in DENSE_AGENTS:
        preset.pop("first_inputs", None)
    return preset


def _preset(folder: str, name: Any) -> dict[str, Any]:
    files = {file.stem: file for file in (PRESET_ROOT / folder).glob("*.toml")}
    return read_toml(files[name]) if isinstance(name, str) and name in files else {}


def _with_agent_file(layer: dict[str, Any]) -> dict[str, Any]:
    agent = layer.get("agent")
    if not (isinstance(agent, str) and agent.endswith(".toml")):
        return layer
    from_file = read_toml(Path(agent))
    from_file.setdefault("agent", "mlp" if from_file.get("hidden") else "linear")
    return from_file | layer | {"agent": from_file["agent"]}


def _network_of(init: str, said: dict[str, Any]) -> dict[str, Any]:
    """The settings that rebuild a saved policy's network. The user's own must be named again."""
    with reading(init):
        stored = dict(read_policy_record(init)["agent"])
        source = stored.pop("source")
    if source in PRESETS:
        return read_settings({"agent": source, **stored}, init)
    if "agent" not in said:
        raise InputError(f"{init} uses your own network ({source}). Name it again with --agent.")
    return {}


def _check_together(s: Settings, flags: dict[str, Any]) -> None:
    for name in CODE:
        if UNNAMED in str(getattr(s, name)):
            raise InputError(f"That run's {name} was passed from Python. Give {flag(name)} again.")
    if isinstance(s.agent, str) and s.agent not in PRESETS and ":" not in s.agent:
        raise InputError(
            f"There is no agent {s.agent!r}.{suggest(s.agent, PRESETS)} "
            f"Use {', '.join(PRESETS)}, a TOML file, or file.py:factory."
        )
    layered = isinstance(s.agent, str) and s.agent in ("mlp", "recurrent", "conv")
    if layered != bool(s.hidden):
        raise InputError(
            f"The {s.agent} agent needs at least one size in --hidden."
            if layered
            else "--hidden is for the mlp, recurrent and conv agents. Choose one, or leave it out."
        )
    if s.agent == "recurrent" and len(s.hidden) > 1:
        raise InputError("The recurrent agent has one hidden layer. Give --hidden one size.")
    if s.first_inputs and s.agent not in DENSE_AGENTS:
        raise InputError(
            "--first-inputs is for the linear, mlp and recurrent agents. Choose one, or trim the "
            "observation with --wrappers."
        )
    if s.wrappers and s.backend == "vector":
        raise InputError("--wrappers cannot reach into --vector-env. Wrap it in its own factory.")
    if s.horizon_doubling and not s.horizon:
        raise InputError("--horizon-doubling needs a horizon to start from. Give --horizon too.")
    if s.step_size not in ("tpa", "tpa-lagged"):
        for name in TPA_SETTINGS:
            if name in flags:
                warnings.warn(f"{flag(name)} has no effect on {s.step_size}.", stacklevel=2)
