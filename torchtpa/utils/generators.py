"""Save and restore random generators, so that several calls meet the same random numbers."""

import random
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import numpy as np
import torch

Item = TypeVar("Item")


def with_common_random_numbers(items: Iterable[Item], device: torch.device) -> Iterator[Item]:
    """Yield each item with torch's generators as they were for the first.

    Afterwards they have moved on.
    """
    states = generator_states(device)
    for item in items:
        set_generator_states(states, device)
        yield item


def generator_states(device: torch.device) -> list[torch.Tensor]:
    own = [] if device.type == "cpu" else [torch.get_device_module(device).get_rng_state(device)]
    return [torch.get_rng_state(), *own]


def set_generator_states(states: list[torch.Tensor], device: torch.device) -> None:
    torch.set_rng_state(states[0])
    if device.type != "cpu" and len(states) > 1:
        torch.get_device_module(device).set_rng_state(states[1], device)


def global_generator_marks() -> tuple[bytes, int, object]:
    """Return a value that changes whenever NumPy's or Python's global generator is drawn from."""
    state: Any = np.random.get_state()
    return state[1].tobytes(), state[2], random.getstate()
