"""A trained policy with its task, as `eval`, `play` and `export` open it."""

import os
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchtpa.policies.agents import Agent
from torchtpa.policies.file import (
    policy_file,
    policy_record,
    read_policy_record,
    require_same_shapes,
    run_folder_of,
)
from torchtpa.policies.policy import Policy, restore_policy
from torchtpa.policies.sb3 import from_sb3, is_sb3
from torchtpa.runs.controller import Controller
from torchtpa.runs.folder import CONFIG_FILE
from torchtpa.runs.named_task import NamedTask, open_named, scored_task
from torchtpa.settings.layers import explicit_layers, merge, require_task
from torchtpa.settings.resume import WRAPPED_ALREADY, require_code_named, same_code, without_markers
from torchtpa.settings.schema import OPENING_SETTINGS, Settings, flag, read_settings
from torchtpa.settings.toml_files import Stored, read_toml
from torchtpa.utils.errors import InputError, suggest
from torchtpa.utils.parameters import copy_module
from torchtpa.utils.storage import reading
from torchtpa.utils.user_code import names_controller
from torchtpa.utils.values import storable


def open_policy(
    source: Any, given: dict[str, Any], stack: ExitStack
) -> tuple[Policy | Controller, NamedTask]:
    """Open a policy and its task. `source` is as for `SavedRun`, a plain module or a controller."""
    source = from_sb3(source) if is_sb3(source) else source
    is_module = isinstance(source, nn.Module) and not isinstance(source, Policy)
    if is_module or names_controller(source):
        require_task(said := _said(given))
        named = open_named(replace(Settings(**said), backend="gymnasium"), stack)
        if not is_module:
            return Controller(source, named), named
        policy = _untrained(source, named)
    else:
        saved = SavedRun(source, given)
        policy, named = saved.policy, saved.open(stack)
    named.require_fit(policy)
    if not any(parameter.requires_grad for parameter in policy.network.parameters()):
        # Runners tell policies apart by their weights, so there must be one.
        policy.network.unused = nn.Parameter(torch.zeros(1, dtype=torch.float32, device="cpu"))
    return policy, named


def _untrained(module: nn.Module, named: NamedTask) -> Policy:
    policy = Policy(Agent(module), named.info.observation_space, named.info.action_space)
    policy.normalizer.set_moments(policy.normalizer.moments.raw())
    return policy


def _said(given: dict[str, Any]) -> dict[str, Any]:
    for name in given.keys() - OPENING_SETTINGS:
        hint = suggest(name, OPENING_SETTINGS) or f" Use {', '.join(OPENING_SETTINGS)}."
        raise InputError(f"{name} is not a setting of the task.{hint}")
    return without_markers(merge(*map(scored_task, explicit_layers(given))))


def _withheld_settings(
    names: list[str], folder: Path | None, stored: dict[str, Any], said: dict[str, Any]
) -> dict[str, Any]:
    """Return the task's settings that a policy's file leaves out, from its run's config.toml."""

    def is_same_task(other: dict[str, Any]) -> bool:
        return all(same_code(stored.get(n), storable(other.get(n))) for n in ("env", "vector_env"))

    if folder is not None and (folder / CONFIG_FILE).is_file():
        config = read_toml(folder / CONFIG_FILE)
        if is_same_task(config) and all(config.get(name) for name in names):
            return {name: config[name] for name in names}
    missing = [name for name in names if name not in said]
    if missing and is_same_task(stored | said):
        raise InputError(
            f"This policy was trained with {' and '.join(missing)}, which policy.pt leaves out, as "
            f"they may be private. Name its run folder, or give {' and '.join(map(flag, missing))} "
            "again. An empty value means the task without them."
        )
    return {}


class SavedRun:
    """A loaded policy, with the settings of the task to play it on."""

    def __init__(self, source: Any, given: dict[str, Any], *, with_task: bool = True) -> None:
        """Open `source`, which is a path, a `Policy`, or the result of `train`."""
        said, source = _said(given), getattr(source, "policy", source)
        at_hand = isinstance(source, Policy)
        if not (at_hand or issubclass(type(source), str | os.PathLike)):
            raise InputError(
                f"Expected a Policy, a run, a module or a function, not {type(source).__name__}."
            )
        self.origin = "memory" if at_hand else str(policy_file(source))
        self.record = policy_record(source) if at_hand else read_policy_record(self.origin)
        with reading(self.origin):
            stored = read_settings(source.task if at_hand else self.record["task"], self.origin)
            withheld = source.withheld if at_hand else self.record["withheld"]
            if withheld and with_task:
                folder = source.folder if at_hand else run_folder_of(self.origin)
                stored |= _withheld_settings(withheld, folder, stored, said)
            needed = dict(stored) if with_task else {}
            needed |= {} if at_hand else {"agent": self.record["agent"]["source"]}
        # The vector environment takes the place of the single one.
        if "vector_env" in said and "env" not in said:
            for name in ("env", "wrappers"):
                stored.pop(name, None)
                needed.pop(name, None)
        if "env" in stored | said:  # The single environment then does the scoring.
            needed.pop("vector_env", None)
        require_code_named(needed, said)
        self.named: dict[str, Any] = merge(Stored(stored), said) | {"backend": "gymnasium"}
        if at_hand:
            self.policy = copy_module(source).cpu()
        else:
            self.policy = restore_policy(self.record, said.get("agent"), self.origin)

    @property
    def settings(self) -> Settings:
        return Settings(**self.named)

    def open(self, stack: ExitStack) -> NamedTask:
        if not self.named.keys() & {"env", "vector_env"}:
            raise InputError("This policy does not know its task. Name one with --env, or env=.")
        task = open_named(self.settings, stack, self.record)
        spaces = task.info.observation_space, task.info.action_space
        try:
            require_same_shapes(self.record, *spaces, self.origin)
        except InputError as error:
            if self.named.get("wrappers"):
                raise InputError(f"{error} {WRAPPED_ALREADY}") from None
            raise
        return task
