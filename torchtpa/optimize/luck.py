"""Let a generation's candidates meet the same random numbers, so that luck cannot rank them."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

import torch

Item = TypeVar("Item")


def with_same_luck(items: Iterable[Item], device: torch.device) -> Iterator[Item]:
    """Each item finds torch's generators as the first did. Afterwards they have moved on."""
    accelerator = None if device.type == "cpu" else torch.get_device_module(device)
    on_host = torch.get_rng_state()
    on_device = accelerator and accelerator.get_rng_state(device)
    for item in items:
        torch.set_rng_state(on_host)
        if accelerator is not None:
            accelerator.set_rng_state(on_device, device)
        yield item
