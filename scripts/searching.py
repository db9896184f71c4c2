"""The trainer's search without its run folder, for benchmarks that step it themselves."""

import contextlib
from collections.abc import Iterator
from typing import Any

from torchtpa.training.machine import Machine
from torchtpa.training.resolve import explicit_layers, new_run_settings
from torchtpa.training.setup import Setup, set_up


@contextlib.contextmanager
def open_search(env: str, **settings: Any) -> Iterator[Setup]:
    """Without the task's preset."""
    layers = explicit_layers({"env": env, "no_preset": True} | settings)
    with Machine() as machine:
        yield set_up(new_run_settings(layers), machine, None)


def advance(setup: Setup) -> int:
    """Train for one generation, and return the steps so far."""
    setup.search.step(setup.machine.training)
    return setup.search.env_steps
