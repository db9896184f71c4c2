"""`train`, which the command line calls too."""

import contextlib
import signal
from typing import Any

from torchtpa.cmaes.rules import TPA
from torchtpa.errors import InputError
from torchtpa.policies.file import policy_record
from torchtpa.runs.folder import RunFolder
from torchtpa.runs.result import TrainResult
from torchtpa.settings.layers import explicit_layers, merge, new_run_settings
from torchtpa.settings.resume import resumed_settings
from torchtpa.settings.schema import TPA_SETTINGS, export_settings
from torchtpa.settings.toml_files import format_toml
from torchtpa.storage import reading
from torchtpa.training.describing import hyperparameters, opening_lines, resume_command
from torchtpa.training.loop import Loop
from torchtpa.training.setup import Setup, set_up
from torchtpa.training.signals import Signals
from torchtpa.training.stopper import Stopper
from torchtpa.training.trainer import Trainer
from torchtpa.training.watchers.best_policy import BestPolicy
from torchtpa.training.watchers.board import Board
from torchtpa.training.watchers.checkpoints import Checkpoints
from torchtpa.training.watchers.console import Console

# What policy.pt needs, so that it can be evaluated without its run folder.
TASK_SETTINGS = ("env", "vector_env", "env_kwargs", "wrappers", "max_episode_steps", "reuse_envs")


def train(env: Any = None, **settings: Any) -> TrainResult:
    """Train a policy, and write its run folder.

    Args:
        env: a Gymnasium id, "module:id", "file.py:factory", or a function that makes one.
        **settings: the flags of `torchtpa train`, with underscores, as in `max_steps=1e6`.
            `agent` may also be a module (a copy is trained) or a factory, `wrappers` may hold
            classes, and `step_size` may be a `TPA`.

    Ctrl-C saves and returns, with the stop reason `interrupted`. SIGTERM saves and exits.
    """
    return run({"env": env, **_with_rule_spelt_out(settings)}, default_workers=None)


def run(keywords: dict[str, Any], default_workers: str | None) -> TrainResult:
    layers = explicit_layers(keywords)
    said = merge(*layers)
    with contextlib.ExitStack() as stack:
        folder, checkpoint, lazy = None, None, False
        if "resume" in said:
            folder = stack.enter_context(contextlib.closing(RunFolder.reopen(said["resume"])))
            checkpoint = folder.read_checkpoint()
            with reading(folder.path):
                settings = resumed_settings(checkpoint["settings"], said)
                lazy = checkpoint["lazy_workers"] and "workers" not in said
        else:
            settings = new_run_settings([{"workers": default_workers}, *layers])
        setup = set_up(settings, stack, checkpoint, lazy)
        if folder is None:
            folder = RunFolder.create(settings.out, setup.name)
            stack.callback(folder.close)
        trainer = _trainer(setup, folder, checkpoint)
        signals = stack.enter_context(Signals())
        try:
            result = trainer.run(signals)
        except Exception as error:
            if folder.has_checkpoint():
                error.add_note(
                    f"The run is saved. Continue: {resume_command(settings, folder.path)}"
                )
            raise
    if signals.received == signal.SIGTERM:
        raise SystemExit(128 + signal.SIGTERM)
    return result


def _trainer(setup: Setup, folder: RunFolder, checkpoint: dict[str, Any] | None) -> Trainer:
    s, search, judge, policy = setup.settings, setup.search, setup.judge, setup.policy
    stored = export_settings(s)
    stopper = Stopper(s.max_steps, s.max_generations, s.max_seconds, search, judge)
    board = Board(folder.path, format_toml(stored), hyperparameters(stored))
    fixed = {"settings": stored, "start": policy_record(policy), "lazy_workers": setup.lazy_workers}
    checkpoints = Checkpoints(folder, fixed, s.checkpoint_seconds, search, judge, stopper, board)
    if checkpoint is not None:
        with reading(folder.path):
            checkpoints.restore(checkpoint)
    task = {name: value for name, value in stored.items() if name in TASK_SETTINGS}
    best = BestPolicy(folder, policy, task, search, judge)
    watchers = [board, best, checkpoints]
    if not s.quiet:
        command = resume_command(s, folder.path)
        watchers.append(Console(opening_lines(setup, folder.path), folder.path, command))
    loop = Loop(search, setup.backend.training, judge, stopper, watchers)
    return Trainer(loop, checkpoints, best, setup.name, setup.facts.threshold, setup.backend.name)


def _with_rule_spelt_out(settings: dict[str, Any]) -> dict[str, Any]:
    rule = settings.get("step_size")
    if not isinstance(rule, TPA):
        return settings
    twice = settings.keys() & TPA_SETTINGS
    if twice:
        raise InputError(f"Give {min(twice)} in the TPA object or as a keyword, not as both.")
    return settings | {
        "step_size": "tpa-lagged" if rule.lagged else "tpa",
        "alpha": rule.alpha,
        "beta": rule.beta,
        "probe_width": rule.width,
        "smoothing": rule.smoothing,
        "postpone_mean": rule.postpone_mean,
    }
