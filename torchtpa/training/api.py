"""`train`, which the command line calls too."""

import contextlib
import signal
from typing import Any

from torchtpa.cmaes.step_size import TPA
from torchtpa.errors import InputError
from torchtpa.storage import reading
from torchtpa.training.machine import Machine
from torchtpa.training.progress import resume_command
from torchtpa.training.resolve import explicit_layers, merge, new_run_settings
from torchtpa.training.result import TrainResult
from torchtpa.training.resume import resumed_settings
from torchtpa.training.run_folder import RunFolder
from torchtpa.training.settings import TPA_SETTINGS
from torchtpa.training.setup import set_up
from torchtpa.training.signals import Signals
from torchtpa.training.trainer import Trainer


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
        folder = checkpoint = None
        machine = Machine()
        if "resume" in said:
            folder = stack.enter_context(contextlib.closing(RunFolder.reopen(said["resume"])))
            checkpoint = folder.read_checkpoint()
            with reading(folder.path):
                settings = resumed_settings(checkpoint["settings"], said)
                machine.lazy = checkpoint["lazy_workers"] and "workers" not in said
        else:
            settings = new_run_settings([{"workers": default_workers}, *layers])
        setup = set_up(settings, stack.enter_context(machine), checkpoint)
        if folder is None:
            folder = RunFolder.create(settings.out, setup.task.name)
            stack.callback(folder.close)
        trainer = Trainer(setup, folder, checkpoint)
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
