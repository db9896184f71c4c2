"""The trainer's search without its run folder, for benchmarks that step it themselves."""

import contextlib
from collections.abc import Iterator
from typing import Any

from torchtpa.rollouts.interface import Rollouts, play
from torchtpa.settings.layers import explicit_layers
from torchtpa.training.build import Setup, new_setup


@contextlib.contextmanager
def open_search(env: str, **settings: Any) -> Iterator[Setup]:
    """Set up a search for a task, without the task's preset."""
    layers = explicit_layers({"env": env, "no_preset": True} | settings)
    with contextlib.ExitStack() as stack:
        yield new_setup(layers, stack)


def advance(setup: Setup, rollouts: Rollouts | None = None) -> int:
    """Train for one generation, and return the steps so far."""
    rollouts, portfolio = rollouts or setup.backend.training, setup.portfolio
    while portfolio.tell(play(rollouts, portfolio.ask(rollouts.slots))) is None:
        pass
    return setup.portfolio.run.env_steps
