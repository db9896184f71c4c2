"""`train`, which the command line calls too."""

import contextlib
import signal
import time
from collections.abc import Callable, Mapping
from typing import Any, Unpack

from torchtpa.cmaes.rules import TPA
from torchtpa.keywords import TrainSettings, spelt_out
from torchtpa.runs.folder import RunFolder
from torchtpa.runs.result import TrainResult
from torchtpa.settings.layers import explicit_layers, merge
from torchtpa.settings.resume import resumed_settings
from torchtpa.settings.schema import TPA_SETTINGS
from torchtpa.training.build import new_setup, resumed_setup
from torchtpa.training.callbacks.base import Progress, UserCallback
from torchtpa.training.describing import resume_command
from torchtpa.training.signals import Signals
from torchtpa.training.trainer import Trainer
from torchtpa.utils.devices import CPU, without_autocast
from torchtpa.utils.errors import InputError
from torchtpa.utils.storage import reading

SAVED = "The run is saved."


@spelt_out(TrainSettings)
def train(
    env: Any = None,
    *,
    callback: Callable[[Progress], Any] | None = None,
    **settings: Unpack[TrainSettings],
) -> TrainResult:
    """Train a policy, and write its run folder.

    Ctrl-C saves and returns, with the stop reason `interrupted`. SIGTERM saves and exits.

    Args:
        env: a Gymnasium id, "module:id", "file.py:factory", or a function that makes one.
        callback: a function that gets a `Progress` after each generation. Returning True stops.
        **settings: the flags of `torchtpa train`, with underscores. A default of None means that
            the task or the trainer decides. A task's preset may replace a default. The main
            ones are:

            - `max_steps`: the budget of training steps, by default one million.
            - `target`: the return at which to stop, by default the task's reward threshold.
            - `seed`: the same seed gives the same run.
            - `out`: the run folder, by default a new one under runs/.
            - `agent`, `hidden`: the network. `agent` may be a module, of which a copy is trained.
            - `fitness`: "episode" or "segment" to choose the search, or "auto".
            - `workers`: how many cores play episodes.
            - `init`, `resume`: a policy to start from, or a run folder to continue.

    Returns:
        A `TrainResult`, with the `policy` and its `eval_return` on fresh episodes.

    Raises:
        InputError: if a setting or the environment cannot be used.
        RolloutError: if the environment raises during training. The run is saved first.

    Example:
        >>> import torchtpa
        >>> result = torchtpa.train("CartPole-v1", seed=0, quiet=True)
        >>> result.solved
        True
    """
    return run({"env": env, **with_rule_spelt_out(settings)}, None, callback)


def run(
    keywords: dict[str, Any],
    default_workers: str | None,
    callback: Callable[[Progress], Any] | None = None,
) -> TrainResult:
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one argument, not {callback!r}.")
    with contextlib.ExitStack() as stack, without_autocast(CPU):
        trainer = open_trainer(explicit_layers(keywords), default_workers, stack)
        trainer.callbacks += [] if callback is None else [UserCallback(callback, trainer.setup)]
        signals, folder = stack.enter_context(Signals()), trainer.folder
        try:
            result = trainer.run(signals)
        except Exception as error:
            if folder.has_checkpoint():
                error.add_note(f"{SAVED} Continue: {resume_command(trainer.setup, folder.path)}")
            raise
    if signals.received == signal.SIGTERM:
        raise SystemExit(128 + signal.SIGTERM)
    return result


def open_trainer(
    layers: list[dict[str, Any]], default_workers: str | None, stack: contextlib.ExitStack
) -> Trainer:
    said, began = merge(*layers), time.monotonic()
    if "resume" not in said:
        setup = new_setup([{"workers": default_workers}, *layers], stack)
        folder = RunFolder.create(said.get("out"), setup.named.name)
        return Trainer(setup, stack.enter_context(contextlib.closing(folder)), began)

    folder = stack.enter_context(contextlib.closing(RunFolder.reopen(said["resume"])))
    with reading(folder.path):
        checkpoint = folder.checkpoints.read()
        settings = resumed_settings(checkpoint["settings"], said)
        checkpoint["lazy_workers"] &= "workers" not in said
        began -= checkpoint["seconds"]
    trainer = Trainer(resumed_setup(settings, checkpoint, stack), folder, began)
    with reading(folder.path):
        trainer.load_state_dict(checkpoint)
    return trainer


def with_rule_spelt_out(settings: Mapping[str, Any]) -> dict[str, Any]:
    rule = settings.get("step_size")
    if not isinstance(rule, TPA):
        return dict(settings)
    twice = settings.keys() & TPA_SETTINGS
    if twice:
        raise InputError(f"Give {min(twice)} in the TPA object or as a keyword, not as both.")
    return {
        **settings,
        "step_size": "tpa-lagged" if rule.lagged else "tpa",
        "alpha": rule.alpha,
        "beta": rule.beta,
        "probe_width": rule.width,
        "smoothing": rule.smoothing,
        "postpone_mean": rule.postpone_mean,
    }
