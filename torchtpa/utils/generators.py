"""Save and restore random generators, so that several calls meet the same random numbers."""

import random
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import numpy as np
import torch

Item = TypeVar("Item")
# The states of torch's, NumPy's and Python's global generators, in a form that a file can hold.
GlobalStates = dict[str, Any]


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


def global_states(device: torch.device) -> GlobalStates:
    state: Any = np.random.get_state()
    numpy = state[0], state[1].tolist(), *state[2:]
    return {"torch": generator_states(device), "numpy": numpy, "python": random.getstate()}


def set_global_states(states: GlobalStates, device: torch.device) -> None:
    set_generator_states(states["torch"], device)
    np.random.set_state(states["numpy"])
    random.setstate(states["python"])


def have_moved(states: GlobalStates, device: torch.device) -> bool:
    """Tell whether any global generator has been drawn from since it had these states."""
    now = global_states(device)
    same_torch = all(map(torch.equal, now["torch"], states["torch"]))
    return not same_torch or any(now[name] != states[name] for name in ("numpy", "python"))
