"""`train_many`: one run for each of several seeds, side by side, as a set that resumes."""

import json
import signal
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, wait
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import loky

from torchtpa.cmaes.reasons import StopReason
from torchtpa.keywords import TrainSettings, spelt_out
from torchtpa.parallel.executor import ProcessExecutor, can_send
from torchtpa.runs.folder import CHECKPOINT_FILE, CONFIG_FILE, SET_FILE, RunFolder
from torchtpa.runs.result import TrainResult, TrainResults
from torchtpa.settings.layers import explicit_layers, merge, require_task
from torchtpa.settings.resume import CODE
from torchtpa.settings.schema import FIELDS
from torchtpa.settings.toml_files import read_toml
from torchtpa.training import api
from torchtpa.training.callbacks.base import Progress
from torchtpa.training.signals import Signals
from torchtpa.utils import events, storage, text
from torchtpa.utils.errors import InputError, RolloutError
from torchtpa.utils.user_code import name_of
from torchtpa.utils.values import read_value
from torchtpa.utils.values import seeds as read_seeds

# When a set is given up, its runs get this many seconds to save themselves.
SAVING_SECONDS = 30.0


@spelt_out(TrainSettings)
def train_many(
    env: Any = None,
    seeds: int | Iterable[int] | None = None,
    *,
    callback: Callable[[Progress], Any] | None = None,
    **settings: Unpack[TrainSettings],
) -> TrainResults:
    """Train once for each seed, each in a folder of its own under `out`.

    Args:
        env: as for `train`.
        seeds: how many, counting up from `seed`, or a list of them. By default 5.
        callback: as for `train`. The runs then take turns, in this process.
        **settings: as for `train`, but `workers` is how many runs go on at once: by default, one
            for each core. `resume` continues the whole set.

    Returns:
        A `TrainResults`, with each run's result and their `median`.

    Raises:
        KeyboardInterrupt: after Ctrl-C has saved every run, since a median of half a set misleads.

    Example:
        >>> import torchtpa
        >>> len(torchtpa.train_many("CartPole-v1", seeds=2, max_steps=500, workers=1, quiet=True))
        2
    """
    return run({"env": env, **api.with_rule_spelt_out(settings)}, seeds, callback)


def is_set(folder: str | None) -> bool:
    return folder is not None and (Path(folder).expanduser() / SET_FILE).is_file()


def run(
    keywords: dict[str, Any], seeds: Any, callback: Callable[..., Any] | None = None
) -> TrainResults:
    layers = explicit_layers(keywords)
    said = merge(*layers)
    say = (lambda line: None) if said.get("quiet") else text.say
    with ExitStack() as stack:
        if "resume" in said:
            folder, chosen = _reopen(said["resume"], seeds, stack)
            again = {name: value for name, value in said.items() if name not in ("config", "seed")}
        else:
            folder, chosen = _create(layers, 5 if seeds is None else seeds, stack)
            free = ("stop", "machine", "run")
            again = {n: v for n, v in said.items() if n in CODE or FIELDS[n]["group"] in free}
        # With one worker each, a run is the same however many go on beside it.
        again |= {"quiet": True, "out": None, "config": None, "no_preset": None}
        again |= {} if "ray" in said else {"workers": 1}
        jobs = [again | {"resume": folder / _name(seed)} for seed in chosen]

        at_once = said["workers"] if isinstance(said.get("workers"), int) else loky.cpu_count()
        alone = read_toml(jobs[0]["resume"] / CONFIG_FILE).get("copies") == 1
        here = callback or "ray" in said or alone or not can_send(again)
        at_once = 1 if here else min(at_once, len(jobs))
        say(f"Training {text.counted(len(jobs), 'seed')} in {folder}, {at_once} at a time")
        work, results = partial(api.run, default_workers=None, callback=callback), {}
        signals = stack.enter_context(Signals())
        try:
            with signals.interruptible(), closing(_finished(work, jobs, at_once)) as finished:
                for index, result in finished:
                    if result.stop_reason is StopReason.INTERRUPTED:
                        raise KeyboardInterrupt
                    results[index] = replace(result, run_dir=jobs[index]["resume"])
                    score = "none" if result.eval_return is None else f"{result.eval_return:.5g}"
                    say(f"seed {chosen[index]}: return {score} after {result.env_steps:,} steps")
        except KeyboardInterrupt:
            say(f"Interrupted and saved. Continue with --resume {text.as_argument(folder)}")
            if signals.received == signal.SIGTERM:
                raise SystemExit(128 + signal.SIGTERM) from None
            raise
        except Exception as error:
            notes = [n for n in getattr(error, "__notes__", ()) if not n.startswith(api.SAVED)]
            error.__notes__ = [
                *notes,
                f"The set is saved. Continue with --resume {text.as_argument(folder)}",
            ]
            raise
        outcome = TrainResults(folder, tuple(chosen), tuple(results[i] for i in range(len(jobs))))
        for line in outcome.write_summary():
            say(line)
    return outcome


def _finished(
    work: Callable[..., TrainResult], jobs: list[Any], at_once: int
) -> Generator[tuple[int, TrainResult], None, None]:
    """Yield each run's index and result as it ends. After an error, the others are interrupted."""
    if at_once == 1:
        yield from enumerate(map(work, jobs))
        return
    with ProcessExecutor(at_once) as executor:
        waiting = {executor.submit(work, job): index for index, job in enumerate(jobs)}
        try:
            while waiting:
                for future in wait(waiting, 0.25, FIRST_COMPLETED).done:
                    yield waiting.pop(future), future.result()
        except BrokenExecutor:
            raise RolloutError("A worker died. Use --workers 1 to see why.") from None
        finally:
            executor.interrupt()
            wait([future for future in waiting if future.running()], SAVING_SECONDS)


def _create(layers: list[dict[str, Any]], seeds: Any, stack: ExitStack) -> tuple[Path, list[int]]:
    """Create every run's folder with its first checkpoint, so that starting it is resuming it."""
    said = merge(*layers)
    require_task(said)
    chosen = _listed(seeds, said.get("seed", 0))
    top = stack.enter_context(
        closing(RunFolder.create(said.get("out"), name_of(said.get("env", said.get("vector_env")))))
    )
    for seed in chosen:
        own = {"seed": seed, "out": str(top.path / _name(seed))}
        _clear_if_unused(top.path / _name(seed))
        with ExitStack() as opened:
            own_layers = [*layers[:-1], layers[-1] | own | {"workers": 1}]
            api.open_trainer(own_layers, None, opened).saving.prepare_folder()
    storage.write_atomically(
        top.path / SET_FILE, json.dumps({"seeds": chosen} | storage.VERSIONS).encode()
    )
    return top.path, chosen


def _clear_if_unused(folder: Path) -> None:
    """Clear the folder of a run that never began, as an interrupted `_create` leaves it."""
    if (folder / CHECKPOINT_FILE).is_file() and not any(folder.glob(events.PATTERN)):
        with closing(RunFolder(folder)) as run, storage.reading(folder):
            if not run.checkpoints.read()["search"]["run"]["generation"]:
                for name in (CONFIG_FILE, CHECKPOINT_FILE):
                    (folder / name).unlink(missing_ok=True)


def _reopen(path: str, seeds: Any, stack: ExitStack) -> tuple[Path, list[int]]:
    if not is_set(path):
        raise InputError(f"{path} holds no set of seeds. Resume a single run without --seeds.")
    top = stack.enter_context(closing(RunFolder(Path(path).expanduser())))
    with storage.reading(top.path / SET_FILE):
        chosen = _listed(json.loads((top.path / SET_FILE).read_bytes())["seeds"], 0)
    if seeds is not None and _listed(seeds, chosen[0]) != chosen:
        raise InputError(f"{path} has the seeds {chosen}. Leave --seeds out, or start a new set.")
    return top.path, chosen


def _listed(seeds: Any, first: int) -> list[int]:
    read = read_value(read_seeds, seeds, "seeds (--seeds)")
    return list(range(first, first + read)) if isinstance(read, int) else read


def _name(seed: int) -> str:
    return f"seed-{seed}"
