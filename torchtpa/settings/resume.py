"""The settings of a run that is opened again: what may change, and what must be named anew."""

import operator
from pathlib import Path
from typing import Any

import gymnasium as gym

from torchtpa.policies.agents import PRESETS
from torchtpa.settings.schema import FIELDS, Settings, flag, read_settings
from torchtpa.utils import user_code
from torchtpa.utils.errors import InputError
from torchtpa.utils.values import storable

CODE = (
    *("env", "env_kwargs", "agent", "wrappers"),
    *("tensor_env", "vector_env", "eval_env", "curriculum"),
)
WRAPPED_ALREADY = "If your environment has the run's wrappers already, pass wrappers=[]."
# These back ends play the same physics, so a run may move between them.
SAME_PHYSICS = {"auto", "batched", "gymnasium"}


def resumed_settings(stored: dict[str, Any], said: dict[str, Any]) -> Settings:
    before = read_settings(stored, "The checkpoint")
    said = without_markers(said)
    for name in ("covariance", "fitness"):
        # The checkpoint may hold the value that "auto" was resolved to.
        if said.get(name) == "auto":
            del said[name]
    if said.get("env_kwargs"):
        said["env_kwargs"] = without_markers(before.get("env_kwargs", {})) | said["env_kwargs"]
    before.pop("ray", None)  # A stored file must never make us connect anywhere.
    if "out" in said and Path(said["out"]).resolve() != Path(said["resume"]).resolve():
        raise InputError("--out contradicts --resume: a run continues in its own folder.")
    for name, value in said.items():
        free = FIELDS[name]["group"] in ("stop", "machine", "run")
        if name == "backend" and {value, before.get(name)} <= SAME_PHYSICS:
            continue
        if name in ("backend", "tensor_env", "no_preset") or not free:
            was = before.get(name, FIELDS[name]["default"])
            agrees = same_code if name in CODE and name != "env_kwargs" else operator.eq
            if not agrees(storable(was), storable(value)):
                raise InputError(
                    f"{name} ({flag(name)}) is {storable(value)!r}, but the checkpoint has "
                    f"{storable(was)!r}. Leave it out, or start a new run with --init."
                )
    require_code_named(before, said)
    return Settings(**(before | said))


def without_markers(said: dict[str, Any]) -> dict[str, Any]:
    """Drop the markers that stand for Python objects, which no file can give back."""
    return {name: value for name, value in said.items() if user_code.UNNAMED not in str(value)}


def require_code_named(stored: dict[str, Any], said: dict[str, Any]) -> None:
    """Refuse stored code that the caller has not named again. A file never causes an import."""
    needed = [name for name in code_in(stored) if name not in said]
    if needed:
        hint = f" {WRAPPED_ALREADY}" * ("wrappers" in needed and "resume" not in said)
        flags = " and ".join(f"{flag(name)} ({storable(stored[name])})" for name in needed)
        if any(user_code.UNNAMED in str(stored[name]) for name in needed):
            raise InputError(
                f"This run was given its {' and '.join(needed)} from Python, which no file can "
                f"hold. Give {' and '.join(map(flag, needed))} again (code as an id or as "
                f"file.py:factory), or from Python pass {needed[0]}= to torchtpa.train, "
                f"torchtpa.evaluate or torchtpa.play.{hint}"
            )
        raise InputError(
            f"This run uses your own code, which opening a run never imports by itself. Give "
            f"{flags} again, or --config with the run's config.toml if you trust that file.{hint}"
        )


def code_in(stored: dict[str, Any]) -> list[str]:
    """Return the names of the stored settings that refer to the user's code."""
    return [name for name in CODE if name in stored and _is_code(name, stored[name])]


def _is_code(name: str, value: Any) -> bool:
    if user_code.UNNAMED in str(value):
        return True
    if name == "env_kwargs":
        return False
    if name == "wrappers":
        classes = [entry["class"] if isinstance(entry, dict) else entry for entry in value]
        stock = {f"gymnasium.wrappers:{wrapper}" for wrapper in gym.wrappers.__all__}
        return not stock.issuperset(classes)
    return value not in PRESETS if name == "agent" else ":" in value


def same_code(was: Any, now: Any) -> bool:
    """Tell whether two values name the same code, which may have moved or now be an object."""
    if was == now:
        return True
    if isinstance(was, list):
        return isinstance(now, list) and len(was) == len(now) and all(map(same_code, was, now))
    if isinstance(was, dict) and isinstance(now, dict):
        same_arguments = was | {"class": ""} == now | {"class": ""}
        return same_arguments and same_code(was.get("class"), now.get("class"))
    if not (isinstance(was, str) and isinstance(now, str)):
        return False
    if user_code.UNNAMED in (was, now):
        return _is_code("env", was) and _is_code("env", now)
    return user_code.names_file(was) and Path(was).name == Path(now).name
