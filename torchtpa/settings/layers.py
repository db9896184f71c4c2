"""Layer a new run's settings: flags over --config, over the task's preset, over the defaults."""

import math
from pathlib import Path
from typing import Any

from torchtpa.policies.agents import PRESETS
from torchtpa.policies.file import read_policy_record
from torchtpa.policies.sb3 import from_sb3, is_sb3
from torchtpa.settings.resume import CODE
from torchtpa.settings.schema import (
    EPISODE_SETTINGS,
    FIELDS,
    GOAL_SETTINGS,
    SEGMENT_SETTINGS,
    SHARED_SEARCH_SETTINGS,
    TPA_SETTINGS,
    Settings,
    flag,
    nearest_sigma,
    read_settings,
)
from torchtpa.settings.toml_files import Stored, anchor, read_toml
from torchtpa.utils.errors import InputError, suggest
from torchtpa.utils.storage import reading
from torchtpa.utils.user_code import UNNAMED, name_of
from torchtpa.utils.values import storable

PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the preset folders inside the package; a checkout has them beside it.
PRESET_ROOT = PACKAGE / "presets" if (PACKAGE / "presets").is_dir() else PACKAGE.parent

# A value chosen for one agent, task, σ or count means nothing once a higher layer chooses another.
FOLLOWERS = {
    "agent": (
        "hidden",
        "activation",
        "bias",
        "squash",
        "sigma",
        "sigma_limits",
        "rival_sigma",
        "rival_hidden",
        "segment_hidden",
        "ranges",
    ),
    "env": ("target", "reuse_envs"),
    "sigma": ("sigma_limits", "rival_sigma"),
    "popsize": ("max_popsize",),
    "episodes": ("max_episodes",),
    "eval_env": ("target",),
}
SEARCH_SETTINGS = tuple(name for name in EPISODE_SETTINGS if name not in GOAL_SETTINGS)
# What a run's own settings hold for its task alone, by the settings that make it another task.
OF_STORED_TASK = {
    "env": ("max_episode_steps", "copies"),
    **dict.fromkeys(("env_kwargs", "wrappers", "max_episode_steps", "eval_env"), ("target",)),
    "cvar": ("episodes", "max_episodes"),
    "fitness": (*SEARCH_SETTINGS, *SHARED_SEARCH_SETTINGS, *SEGMENT_SETTINGS),
}
DENSE_AGENTS = ("linear", "mlp", "recurrent")


def explicit_layers(keywords: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the user's options, weakest first: their --config file, then flags or keywords."""
    for name in ("init", "agent"):  # Such a model is a network together with its weights.
        if is_sb3(keywords.get(name)):
            keywords = keywords | {name: None, "init": from_sb3(keywords[name])}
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
    stored: set[str] = set()
    for layer in layers:
        new = dict(layer)
        if layer.get("hidden") and "agent" not in layer and merged.get("agent") == "linear":
            new["agent"] = "mlp"
        # Keep the weaker layer's arguments that this one does not name.
        if "env_kwargs" in layer and not _changes(new, merged, "env"):
            new["env_kwargs"] = merged.get("env_kwargs", {}) | layer["env_kwargs"]
        changed = [name for name in new if _changes(new, merged, name)]
        dropped = {name for leader in changed for name in FOLLOWERS.get(leader, ())}
        for leader in (*changed, *(new.keys() - merged.keys())):
            dropped |= stored.intersection(OF_STORED_TASK.get(leader, ()))
        merged = {name: value for name, value in merged.items() if name not in dropped} | new
        stored = stored | set(layer) if isinstance(layer, Stored) else stored - set(layer)
    return merged


def given_by_user(layers: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the last value that the user wrote for each option, leaving out "auto"."""
    own = (layer for layer in layers if not isinstance(layer, Stored))
    given = {name: value for layer in own for name, value in layer.items()}
    return {
        n: v for n, v in given.items() if v is not None and not (isinstance(v, str) and v == "auto")
    }


def _changes(layer: dict[str, Any], merged: dict[str, Any], name: str) -> bool:
    before = merged.get(name, UNNAMED)
    known = name in layer and UNNAMED not in str(before)
    return known and storable(before) != storable(layer[name])


def require_task(said: dict[str, Any]) -> None:
    if "env" not in said and "vector_env" not in said:
        raise InputError("Name an environment, as in --env CartPole-v1.")
    for name in CODE:
        if UNNAMED in str(said.get(name)):
            raise InputError(f"That run's {name} was passed from Python. Give {flag(name)} again.")


def new_run_settings(layers: list[dict[str, Any]], registered: Any) -> Settings:
    """Merge the user's options with the presets and the defaults.

    `registered` is Gymnasium's spec of the task, if the task is exactly that.
    """
    said = merge(*layers)
    for_task = _task_preset(said, layers, registered)
    network = _network_of(said["init"], said) if "init" in said else {}
    if (fitness := _fitness(layers, for_task)) != for_task.get("fitness", fitness):
        for_task = {n: v for n, v in for_task.items() if FIELDS[n]["group"] == "stop"}
    chosen = merge({"agent": "linear"}, for_task, network, *layers)
    chosen["fitness"] = fitness
    if "agent" in for_task | said:
        chosen.setdefault("rival_hidden", 0)
        chosen = chosen if fitness == "episode" else {"segment_hidden": ()} | chosen
    if said.keys() & TPA_SETTINGS and "step_size" not in said:
        chosen["step_size"] = "tpa"
    if chosen.get("beta", 0) >= FIELDS["alpha"]["default"] and "alpha" not in said:
        chosen["alpha"] = min(5 * chosen["beta"], 10.0)  # the proportion of Hansen (2008)
    for backend in ("tensor", "vector"):
        if f"{backend}_env" in chosen:
            chosen["backend"] = _backend_for(backend, chosen)
    for_agent = preset("agents", chosen["agent"])
    chosen = {n: v for n, v in for_agent.items() if n != "sigma" or fitness != "segment"} | chosen
    if "sigma" in chosen and "sigma" not in said:
        chosen["sigma"] = nearest_sigma(chosen["sigma"], chosen.get("sigma_limits"))
    settings = Settings(**chosen)
    _check_together(settings)
    return settings


def _fitness(layers: list[dict[str, Any]], for_task: dict[str, Any]) -> str:
    """Return the value of --fitness, which a setting of one search may have decided."""
    said, own = merge(*layers), merge(*(one for one in layers if not isinstance(one, Stored)))
    given = [name for name, value in own.items() if value != "auto"]
    if said.get("fitness") == "segment":
        for name in EPISODE_SETTINGS:
            if (name in given or name in GOAL_SETTINGS) and said.get(name) not in (None, 0, "off"):
                raise InputError(
                    f"{flag(name)} is for whole episodes. Leave it out, or use --fitness episode."
                )
        return "segment"
    if set(given) & set(EPISODE_SETTINGS):
        return "episode"
    if set(given) & set(SHARED_SEARCH_SETTINGS):
        chooses_segments = set(given) & set(SEGMENT_SETTINGS) and said.get("fitness") != "episode"
        return "segment" if chooses_segments else "episode"
    return said.get("fitness", for_task.get("fitness", "auto"))


def _backend_for(needed: str, chosen: dict[str, Any]) -> str:
    """Return the back end. `--backend gymnasium` prefers the real task to a user's batched form."""
    backend = chosen.get("backend", "auto")
    if backend not in ("auto", needed) and (backend != "gymnasium" or "env" not in chosen):
        raise InputError(f"--{needed}-env contradicts --backend {backend}. Leave one of them out.")
    return needed if backend == "auto" else backend


def _task_preset(said: dict[str, Any], layers: list[dict[str, Any]], spec: Any) -> dict[str, Any]:
    """Return the settings of the task's preset that apply.

    Presets change between releases. That must neither change a stored run's settings, nor get the
    user's own refused.
    """
    stored = any(isinstance(one, Stored) and one.get("env") == said.get("env") for one in layers)
    if stored or said.get("no_preset") or spec is None:
        return {}
    found = preset("envs", spec.id)
    # The user may have registered another task under its name. So a preset names its time limit.
    stock = str(spec.entry_point).startswith("gymnasium.") and not spec.kwargs
    if found.pop("max_episode_steps", None) != spec.max_episode_steps or not stock:
        return {}
    if "cvar" in said:  # cvar needs more episodes than any preset gives.
        found = {name: value for name, value in found.items() if not name.endswith("episodes")}
    for name in ("episodes", "popsize"):
        if said.get(name, 0) > found.get(f"max_{name}", math.inf):
            del found[f"max_{name}"]
        if said.get(f"max_{name}", math.inf) < found.get(name, 0):
            del found[name]
    if said.get("beta", 0) >= found.get("alpha", math.inf):
        del found["alpha"]
    if said.get("horizon") in ("auto", "off"):
        found.pop("horizon_doubling", None)
    if said.get("agent", "linear") not in DENSE_AGENTS:
        found.pop("first_inputs", None)
    return found


def preset(folder: str, name: Any) -> dict[str, Any]:
    files = {file.stem: file for file in (PRESET_ROOT / folder).glob("*.toml")}
    return read_toml(files[name]) if isinstance(name, str) and name in files else {}


def _with_agent_file(layer: dict[str, Any]) -> dict[str, Any]:
    agent = layer.get("agent")
    if not (isinstance(agent, str) and agent.endswith(".toml")):
        return layer
    from_file = read_toml(Path(agent))
    from_file.setdefault("agent", "mlp" if from_file.get("hidden") else "linear")
    return from_file | layer | {"agent": from_file["agent"]}


def _network_of(init: Any, said: dict[str, Any]) -> dict[str, Any]:
    """Return the settings that rebuild a saved policy's network.

    The user's own must be named again.
    """
    with reading(init):
        stored = dict(read_policy_record(init)["agent"])
        source = stored.pop("source")
    if source in PRESETS:
        return read_settings({"agent": source, **stored}, name_of(init))
    if "agent" not in said and not isinstance(init, str):
        return {"agent": init.network}
    if "agent" not in said:
        raise InputError(f"{init} uses your own network ({source}). Name it again with --agent.")
    return {}


def _check_together(s: Settings) -> None:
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
    if s.squash is not None and s.agent not in ("linear", "mlp"):
        raise InputError("--squash is for the linear and mlp agents. Choose one, or leave it out.")
    if s.agent == "recurrent" and len(s.hidden) > 1:
        raise InputError("The recurrent agent has one hidden layer. Give --hidden one size.")
    if isinstance(s.first_inputs, int) and s.agent not in DENSE_AGENTS:
        raise InputError(
            "--first-inputs is for the linear, mlp and recurrent agents. Choose one, or trim the "
            "observation with --wrappers."
        )
    if s.ranges and isinstance(s.agent, str) and s.agent in PRESETS:
        raise InputError("--ranges is for the parameters of your own module. Name it with --agent.")
    if s.curriculum is not None and s.backend not in ("auto", "gymnasium"):
        raise InputError(
            f"--curriculum rebuilds single environments, which --backend {s.backend} does not use. "
            "Train on --env alone, or leave the curriculum out."
        )
    if s.wrappers and s.backend == "vector":
        raise InputError("--wrappers cannot reach into --vector-env. Wrap it in its own factory.")
    if s.horizon_doubling and s.horizon == "off":
        raise InputError("--horizon-doubling needs a horizon to start from. Give --horizon too.")
    if s.segment_hidden and s.agent != "linear":
        raise InputError("--segment-hidden is for the linear agent. Leave one of them out.")
