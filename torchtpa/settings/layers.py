"""Layer a new run's settings: flags over --config, over the task's preset, over the defaults."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchtpa.policies.agents import PRESETS
from torchtpa.policies.file import read_policy_record
from torchtpa.policies.sb3 import from_sb3, is_sb3
from torchtpa.settings.resume import CODE, same_code
from torchtpa.settings.schema import (
    EPISODE_SETTINGS,
    FIELDS,
    SEGMENT_SETTINGS,
    SHARED_SEARCH_SETTINGS,
    TPA_SETTINGS,
    USUAL_HIDDEN,
    Settings,
    flag,
    read_settings,
)
from torchtpa.settings.toml_files import Stored, anchor, read_toml
from torchtpa.utils.errors import InputError
from torchtpa.utils.storage import reading
from torchtpa.utils.user_code import UNNAMED, name_of, names_controller
from torchtpa.utils.values import storable

PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the preset folders inside the package; a checkout has them beside it.
PRESET_ROOT = PACKAGE / "presets" if (PACKAGE / "presets").is_dir() else PACKAGE.parent

# A preset or an earlier run chose each of these for the setting that it follows. So it lapses when
# the user changes that setting.
FOLLOWERS = {
    "agent": (
        *("hidden", "activation", "bias", "squash", "segment_hidden", "ranges", "first_inputs"),
        *("sigma", "sigma_limits"),
    ),
    "env": ("target", "reuse_envs", "max_episode_steps", "copies"),
    **dict.fromkeys(("env_kwargs", "wrappers", "max_episode_steps", "eval_env"), ("target",)),
    "fitness": (*SHARED_SEARCH_SETTINGS, *SEGMENT_SETTINGS),
    "sigma": ("sigma_limits",),
    "popsize": ("max_popsize",),
    "episodes": ("max_episodes",),
    "cvar": ("episodes", "max_episodes"),
}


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
    """Lay each layer over those before it."""
    merged: dict[str, Any] = {}
    inherited: set[str] = set()  # the names whose values the user did not write
    for layer in layers:
        new = dict(layer)
        if new.get("hidden") and merged.get("agent") == "linear":
            new.setdefault("agent", "mlp")
        changed = [name for name in new if _differs(name, merged.get(name), new[name])]
        if new.get("env_kwargs") and "env" not in changed:
            new["env_kwargs"] = merged.get("env_kwargs", {}) | new["env_kwargs"]
        lapsed = inherited & {name for leader in changed for name in FOLLOWERS.get(leader, ())}
        merged = {name: value for name, value in merged.items() if name not in lapsed} | new
        inherited = inherited | set(new) if isinstance(layer, Stored) else inherited - set(new)
    return merged


def given_by_user(layers: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the options that the user wrote, leaving out "auto"."""
    given = merge(*(layer for layer in layers if not isinstance(layer, Stored)))
    return {name: value for name, value in given.items() if storable(value) != "auto"}


def _differs(name: str, before: Any, now: Any) -> bool:
    """Tell whether a value changes a setting. Nothing is known of an object that no file holds."""
    before = storable(FIELDS[name]["default"] if before is None else before)
    return UNNAMED not in str(before) and not same_code(before, storable(now))


def require_task(said: dict[str, Any]) -> None:
    if "env" not in said and "vector_env" not in said:
        raise InputError("Name an environment, as in --env CartPole-v1.")
    for name in CODE:
        if UNNAMED in str(said.get(name)):
            raise InputError(f"That run's {name} was passed from Python. Give {flag(name)} again.")


def new_run_settings(layers: list[dict[str, Any]], registered: Any) -> Settings:
    """Merge the user's options with the presets, and choose the search and the back end.

    `registered` is Gymnasium's spec of the task, if the task is exactly that.
    """
    said = merge(*layers)
    for_task = _task_preset(said, layers, registered)
    network = _network_of(said["init"], said) if "init" in said else {}
    weak = Stored(agent="linear"), Stored(for_task), Stored(network)
    chosen = merge(*weak, *layers, implied_settings(layers))
    if "agent" in said and chosen.get("fitness") != "episode":
        chosen.setdefault("segment_hidden", ())  # A linear policy that is asked for stays linear.
    for backend in ("tensor", "vector"):
        if f"{backend}_env" in chosen:
            chosen["backend"] = _backend_for(backend, chosen)
    shape = {n: v for n, v in preset("agents", chosen["agent"]).items() if n != "sigma"}
    return Settings(**(shape | chosen))


def implied_settings(layers: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the search and the step-size rule to which the user's other settings belong."""
    said, given, implied = merge(*layers), given_by_user(layers), {}
    is_named = "fitness" in given or said.get("fitness", "auto") != "auto"
    if (deciding := deciding_setting(given)) and not is_named:
        implied["fitness"] = "segment" if deciding in SEGMENT_SETTINGS else "episode"
    if given.keys() & TPA_SETTINGS and "step_size" not in given:
        implied["step_size"] = "tpa"
    return implied


def deciding_setting(given: Mapping[str, Any]) -> str | None:
    """Return the user's setting that chooses the search, if there is one."""
    names = "fitness", *EPISODE_SETTINGS, *SEGMENT_SETTINGS, *SHARED_SEARCH_SETTINGS
    return next((name for name in names if name in given), None)


def _backend_for(needed: str, chosen: dict[str, Any]) -> str:
    """Return the back end. `--backend gymnasium` prefers the real task to a user's batched form."""
    backend = chosen.get("backend", "auto")
    if backend not in ("auto", needed) and (backend != "gymnasium" or "env" not in chosen):
        raise InputError(f"--{needed}-env contradicts --backend {backend}. Leave one of them out.")
    return needed if backend == "auto" else backend


def _task_preset(said: dict[str, Any], layers: list[dict[str, Any]], spec: Any) -> dict[str, Any]:
    """Return the task's preset. A run's own config takes nothing from it, since presets change."""
    stored = any(isinstance(one, Stored) and one.get("env") == said.get("env") for one in layers)
    if stored or said.get("no_preset") or spec is None:
        return {}
    found = preset("envs", spec.id)
    # The user may have registered another task under its name. So a preset names its time limit.
    stock = str(spec.entry_point).startswith("gymnasium.") and not spec.kwargs
    return found if stock and found.pop("max_episode_steps", 0) == spec.max_episode_steps else {}


def preset(folder: str, name: Any) -> dict[str, Any]:
    files = {file.stem: file for file in (PRESET_ROOT / folder).glob("*.toml")}
    return read_toml(files[name]) if isinstance(name, str) and name in files else {}


def _with_agent_file(layer: dict[str, Any]) -> dict[str, Any]:
    agent = layer.get("agent")
    if not (isinstance(agent, str) and agent.lower().endswith(".toml")):
        return layer
    from_file = read_toml(Path(agent))
    if not from_file:
        raise InputError(f"{agent} is empty. Describe an agent in it, as in hidden = [16].")
    from_file.setdefault("agent", "mlp" if from_file.get("hidden") else "linear")
    return type(layer)(from_file | layer | {"agent": from_file["agent"]})


def _network_of(init: Any, said: dict[str, Any]) -> dict[str, Any]:
    """Return the settings that rebuild a saved policy's network.

    The user's own must be named again.
    """
    if names_controller(init):
        return {} if "agent" in said else {"agent": "mlp", "hidden": USUAL_HIDDEN}
    with reading(init):
        stored = dict(read_policy_record(init)["agent"])
        source = stored.pop("source")
    memory = {"memory": stored["memory"]} if "memory" in stored else {}
    if source in PRESETS:
        return read_settings({"agent": source, **stored}, name_of(init))
    if "agent" not in said and not isinstance(init, str):
        return {"agent": init.network} | memory
    if "agent" not in said:
        raise InputError(f"{init} uses your own network ({source}). Name it again with --agent.")
    return memory
