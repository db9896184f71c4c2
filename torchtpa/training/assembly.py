"""From what the user said to a `Trainer` with its watchers, for a new run or a resumed one."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

from torchtpa.policies.file import policy_record
from torchtpa.runs.folder import RunFolder
from torchtpa.runs.opening import open_named
from torchtpa.runs.upgrade import upgraded_checkpoint
from torchtpa.settings.layers import merge, new_run_settings, require_task
from torchtpa.settings.resume import resumed_settings
from torchtpa.settings.schema import OPENING_SETTINGS, Settings, export_settings
from torchtpa.settings.toml_files import format_toml
from torchtpa.storage import reading
from torchtpa.training import describing
from torchtpa.training.loop import Loop
from torchtpa.training.setup import Setup, set_up
from torchtpa.training.stopper import Stopper
from torchtpa.training.trainer import Trainer
from torchtpa.training.watchers.base import Watcher
from torchtpa.training.watchers.best_policy import BestPolicy
from torchtpa.training.watchers.board import Board
from torchtpa.training.watchers.callback import Callback
from torchtpa.training.watchers.checkpoints import Checkpoints
from torchtpa.training.watchers.console import Console
from torchtpa.training.watchers.history import History

# What policy.pt needs, so that it can be evaluated without its run folder.
TASK_SETTINGS = set(OPENING_SETTINGS) - {"agent", "config"}


def new_setup(layers: list[dict[str, Any]], stack: ExitStack) -> Setup:
    said = merge(*layers)
    require_task(said)
    opened = open_named(Settings(**said), stack)  # first, to know whose preset applies
    return set_up(new_run_settings(layers, opened.facts.registered), opened, stack)


def assemble(
    layers: list[dict[str, Any]],
    default_workers: str | None,
    callback: Callable[..., Any] | None,
    stack: ExitStack,
) -> tuple[Trainer, Settings]:
    said, began, checkpoint = merge(*layers), time.monotonic(), None
    if "resume" in said:
        folder = stack.enter_context(closing(RunFolder.reopen(said["resume"])))
        with reading(folder.path):
            checkpoint = upgraded_checkpoint(folder.read_checkpoint())
            settings = resumed_settings(checkpoint["settings"], said)
            checkpoint["lazy_workers"] &= "workers" not in said
            began -= checkpoint["seconds"]
        setup = set_up(settings, open_named(settings, stack), stack, checkpoint)
    else:
        setup = new_setup([{"workers": default_workers}, *layers], stack)
        folder = stack.enter_context(
            closing(RunFolder.create(setup.settings.out, setup.opened.name))
        )
    return _trainer(setup, folder, checkpoint, began, callback), setup.settings


def _trainer(
    setup: Setup,
    folder: RunFolder,
    checkpoint: dict[str, Any] | None,
    began: float,
    callback: Callable[..., Any] | None,
) -> Trainer:
    s, search, judge, policy = setup.settings, setup.search, setup.judge, setup.policy
    decided = {
        "tuning/alive_bonus": setup.surveyed.alive_bonus,
        "tuning/inputs": search.attempt.space.inputs,
    }
    stored, history = export_settings(s), History(folder.path, decided)
    policy.task = _task_record(setup)
    stopper = Stopper(s.max_steps, s.max_generations, s.max_seconds, search, judge, began)
    board = Board(
        folder.path,
        history,
        format_toml(stored),
        describing.hyperparameters(stored),
        describing.first_notes(setup),
    )
    fixed = {"settings": stored, "start": policy_record(policy)} | setup.unchanging_state()
    checkpoints = Checkpoints(folder, fixed, s.checkpoint_seconds, search, judge, stopper, board)
    if checkpoint is not None:
        with reading(folder.path):
            checkpoints.restore(checkpoint)

    best = BestPolicy(folder, policy, search, judge)
    watchers: list[Watcher] = [history, board, best, checkpoints]
    if not s.quiet:
        opening = describing.opening_lines(setup, folder.path)
        command = describing.resume_command(s, folder.path)
        watchers.append(Console(opening, folder.path, command, describing.caveats(setup)))
    if callback is not None:
        watchers.append(Callback(callback, search, policy, judge.last_return))
    loop = Loop(search, setup.backend.training, judge, stopper, watchers)
    opened = setup.opened
    return Trainer(
        loop, checkpoints, best, history, opened.name, opened.facts.threshold, setup.backend.name
    )


def _task_record(setup: Setup) -> dict[str, Any]:
    s, spec = setup.settings, setup.opened.facts.registered
    if callable(s.env) and spec is not None and str(spec.entry_point).startswith("gymnasium."):
        s = replace(s, env=spec.id, env_kwargs={})  # a function that only calls `gym.make`
    return {name: value for name, value in export_settings(s).items() if name in TASK_SETTINGS}
