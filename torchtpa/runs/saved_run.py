"""A trained policy with its task, as `eval`, `play` and `export` open it."""

import os
from contextlib import ExitStack
from typing import Any

from torchtpa.errors import InputError, suggest
from torchtpa.parameters import copy_module
from torchtpa.policies.file import (
    policy_file,
    policy_record,
    read_policy_record,
    require_same_shapes,
    restore_policy,
)
from torchtpa.policies.policy import Policy
from torchtpa.runs.named_task import NamedTask, open_named
from torchtpa.settings.layers import explicit_layers, merge
from torchtpa.settings.resume import WRAPPED_ALREADY, require_code_named, without_markers
from torchtpa.settings.schema import OPENING_SETTINGS, Settings, read_settings
from torchtpa.settings.toml_files import Stored
from torchtpa.storage import reading


class SavedRun:
    """A loaded policy, with the settings of the task to play it on."""

    def __init__(self, source: Any, given: dict[str, Any], *, with_task: bool = True) -> None:
        """`source` is a path, a `Policy`, or the result of `train`."""
        for name in given.keys() - OPENING_SETTINGS:
            hint = suggest(name, OPENING_SETTINGS) or f" Use {', '.join(OPENING_SETTINGS)}."
            raise InputError(f"{name} is not a setting of the task.{hint}")
        source = getattr(source, "policy", source)
        at_hand = isinstance(source, Policy)
        if not (at_hand or issubclass(type(source), str | os.PathLike)):
            raise InputError(
                f"Expected a Policy or a run folder, not {type(source).__name__}. To score a "
                "module of your own, start a run from it with train(agent=module)."
            )
        self.origin = "memory" if at_hand else str(policy_file(source))
        self.record = policy_record(source) if at_hand else read_policy_record(self.origin)
        said = without_markers(merge(*explicit_layers(given)))
        with reading(self.origin):
            stored = read_settings(self.record["task"], self.origin)
            needed = dict(stored) if with_task else {}
            needed |= {} if at_hand else {"agent": self.record["agent"]["source"]}
        if "vector_env" in said and "env" not in said:  # it takes the place of the single one
            for name in ("env", "wrappers"):
                stored.pop(name, None)
                needed.pop(name, None)
        if "env" in stored | said:  # which then does the scoring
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
        spaces = task.facts.observation_space, task.facts.action_space
        try:
            require_same_shapes(self.record, *spaces, self.origin)
        except InputError as error:
            raise (
                InputError(f"{error} {WRAPPED_ALREADY}") if self.named.get("wrappers") else error
            ) from None
        return task
