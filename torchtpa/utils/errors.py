"""The errors and warnings that torchtpa gives on purpose, and the phrases that they share."""

import contextlib
import difflib
import importlib
import inspect
import logging
import signal
import threading
import warnings
from collections.abc import Iterable, Iterator
from types import ModuleType


class InputError(ValueError):
    """Something that the caller gave cannot be used. The message names the cause and a remedy.

    It is a `ValueError`.

    Example:
        >>> import torchtpa
        >>> try:
        ...     torchtpa.minimize(sum, [0.0], sigma=-1)
        ... except torchtpa.InputError as error:
        ...     print("sigma" in str(error))
        True
    """


class TooLarge(InputError):
    """What the caller asked for does not fit in the memory."""


class RolloutError(RuntimeError):
    """Episodes could not be played: the environment raised, or workers keep failing.

    The environment's own exception is its `__cause__`.

    Example:
        >>> import gymnasium as gym, torchtpa
        >>> class Brittle(gym.Wrapper):
        ...     def step(self, action):
        ...         assert self.env._elapsed_steps < 150
        ...         return super().step(action)
        >>> try:
        ...     torchtpa.train("Pendulum-v1", wrappers=[Brittle], quiet=True)
        ... except torchtpa.RolloutError as error:
        ...     print(type(error.__cause__).__name__)
        AssertionError
    """


class OutOfTime(Exception):
    """The time that the caller allowed has passed."""


class TorchTPAWarning(UserWarning):
    """The category of every warning that torchtpa gives.

    Example:
        >>> import warnings, torchtpa
        >>> warnings.filterwarnings("ignore", category=torchtpa.TorchTPAWarning)
    """


def warn(message: str, category: type[TorchTPAWarning] = TorchTPAWarning) -> None:
    """Give a warning that points at the nearest caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("torchtpa."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def suggest(word: str, known: Iterable[str], most: int = 1) -> str:
    """Return a sentence naming the known words nearest to `word`, or nothing if none is near."""
    by_lower = {name.lower(): name for name in known}
    near = difflib.get_close_matches(word.lower(), by_lower, n=most)
    return f" Did you mean {' or '.join(by_lower[name] for name in near)}?" if near else ""


def install_hint(extra: str) -> str:
    return f"Install the {extra} extra: pip install '.[{extra}]' in the torchtpa checkout."


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"{module} cannot be imported. {install_hint(extra)}") from error


@contextlib.contextmanager
def quiet_logging() -> Iterator[None]:
    """Silence logging, around a library that reports on internals that no user can act on."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        yield
    finally:
        logging.disable(before)


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until the end of a change that must not be left half made."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    received: list[int] = []
    signal.signal(signal.SIGINT, lambda number, _: received.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if received:
        raise KeyboardInterrupt
