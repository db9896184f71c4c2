"""`train`, which the command line calls too."""

import contextlib
import signal
import sys
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Unpack

from torchtpa.cmaes.reasons import StopReason
from torchtpa.cmaes.rules import TPA
from torchtpa.devices import CPU, without_autocast
from torchtpa.errors import InputError
from torchtpa.keywords import TrainSettings, spelt_out
from torchtpa.runs.result import TrainResult
from torchtpa.settings.layers import explicit_layers
from torchtpa.settings.schema import FIELDS, TPA_SETTINGS
from torchtpa.training import interrupted_loops
from torchtpa.training.assembly import assemble
from torchtpa.training.describing import resume_command
from torchtpa.training.signals import Signals
from torchtpa.training.watchers.callback import Progress


@spelt_out(TrainSettings)
def train(
    env: Any = None,
    *,
    callback: Callable[[Progress], Any] | None = None,
    **settings: Unpack[TrainSettings],
) -> TrainResult:
    """Train a policy, and write its run folder.

    Args:
        env: a Gymnasium id, "module:id", "file.py:factory", or a function that makes one.
        callback: called with a `Progress` after each generation. Returning True stops the run.
        **settings: the flags of `torchtpa train`, with underscores, as in `max_steps=1e6`.
            `agent` may also be a module (a copy is trained) or a factory, `wrappers` may hold
            classes, and `step_size` may be a `TPA`.

    Ctrl-C saves and returns, with the stop reason `interrupted`. If a loop then calls `train` for
    its next run, that raises `KeyboardInterrupt`. SIGTERM saves and exits.
    """
    caller = sys._getframe(1)
    interrupted_loops.stop_if_going_round(caller, settings.get("resume"))
    result = run({"env": env, **with_rule_spelt_out(settings)}, None, callback)
    if result.stop_reason is StopReason.INTERRUPTED:
        interrupted_loops.remember(caller, result.run_dir)
    return result


def run(
    keywords: dict[str, Any],
    default_workers: str | None,
    callback: Callable[[Progress], Any] | None = None,
) -> TrainResult:
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one argument, not {callback!r}.")
    with contextlib.ExitStack() as stack, without_autocast(CPU):
        trainer, settings = assemble(explicit_layers(keywords), default_workers, callback, stack)
        signals, folder = stack.enter_context(Signals()), trainer.checkpoints.folder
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


def with_rule_spelt_out(settings: Mapping[str, Any]) -> dict[str, Any]:
    rule = settings.get("step_size")
    if not isinstance(rule, TPA):
        return dict(settings)
    twice = settings.keys() & TPA_SETTINGS
    if twice:
        raise InputError(f"Give {min(twice)} in the TPA object or as a keyword, not as both.")
    if rule != TPA() and rule.alpha == TPA().alpha:
        warnings.warn(
            f"A TPA object brings the report's alpha of {rule.alpha:g}, where train's own is "
            f"{FIELDS['alpha']['default']:g}. To change one number and keep the others, give it as "
            "a keyword, as in beta=0.02.",
            stacklevel=3,
        )
    return {
        **settings,
        "step_size": "tpa-lagged" if rule.lagged else "tpa",
        "alpha": rule.alpha,
        "beta": rule.beta,
        "probe_width": rule.width,
        "smoothing": rule.smoothing,
        "postpone_mean": rule.postpone_mean,
    }
