"""Build the network that an agent setting names: a preset, a user's factory or their module."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import torch
from gymnasium import spaces
from torch import nn

from torchtpa.policies.calling import discover
from torchtpa.policies.networks import MLP, Convolutional, Recurrent
from torchtpa.utils import user_code
from torchtpa.utils.devices import require_memory
from torchtpa.utils.errors import InputError
from torchtpa.utils.parameters import copy_module

PRESETS = ("linear", "mlp", "recurrent", "conv")


@dataclass(frozen=True)
class Agent:
    """A network's architecture, from which the network is built."""

    source: Any  # a preset's name, "file.py:factory", a factory, or a module
    hidden: Sequence[int] = ()
    activation: str = "tanh"
    bias: bool = True
    squash: float | None = None  # as in `MLP`
    memory: bool = False  # whether its inputs have traces of the recent observations and actions

    @property
    def is_preset(self) -> bool:
        return isinstance(self.source, str) and self.source in PRESETS

    def export(self) -> dict[str, Any]:
        source = self.source if isinstance(self.source, str) else user_code.UNNAMED
        shape: dict[str, Any] = {"hidden": list(self.hidden)}
        shape |= {"activation": self.activation, "bias": self.bias}
        shape |= {} if self.squash is None else {"squash": self.squash}
        return {"source": source, **shape} | ({"memory": True} if self.memory else {})

    def build(self, observation_space: spaces.Space, outputs: int, seed: int) -> nn.Module:
        """Build a float32 network on the CPU, in eval mode.

        Global random state is left as it was.
        """
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            torch.default_generator.manual_seed(seed)
            if self.is_preset:
                network = self._preset(observation_space, outputs)
            else:
                network = self._users(inputs := spaces.flatdim(observation_space), outputs)
                # Lazy parameters are drawn at the first call.
                if any(map(nn.parameter.is_lazy, network.parameters())):
                    discover(network.to("cpu", torch.float32).eval(), inputs, outputs)
        return network.to("cpu", torch.float32).eval()

    def _users(self, inputs: int, outputs: int) -> nn.Module:
        if isinstance(self.source, nn.Module):
            return copy_module(self.source)
        factory = user_code.load(self.source) if isinstance(self.source, str) else self.source
        user_code.require_arguments(factory, "The network factory", (inputs, outputs), {})
        network = factory(inputs, outputs)
        if not isinstance(network, nn.Module):
            raise InputError(
                f"The network factory must return a torch.nn.Module, not {type(network).__name__}."
            )
        return copy_module(network)  # The factory may return the same module each time.

    def _preset(self, observation_space: spaces.Space, outputs: int) -> nn.Module:
        inputs = 1 if self.source == "conv" else spaces.flatdim(observation_space)
        size = sum(a * b for a, b in pairwise([inputs, *self.hidden, outputs]))
        if self.source in ("conv", "recurrent"):  # Their last hidden size also feeds itself.
            size += 2 * self.hidden[-1] ** 2
        what = f"A search over {size:,} weights or more"
        require_memory(100 * size, torch.device("cpu"), what, "Use smaller hidden sizes.")
        network = self._shaped(observation_space, outputs)
        # Hidden layers start at random, so that the output layer has features to use at once.
        last = [m for m in network.modules() if isinstance(m, nn.Linear)][-1]
        for parameter in last.parameters():
            nn.init.zeros_(parameter)
        return network

    def _shaped(self, observation_space: spaces.Space, outputs: int) -> nn.Module:
        if self.source == "conv":
            image = observation_space.shape or ()
            return Convolutional(image, self.hidden, outputs, self.activation, self.bias)
        sizes = [spaces.flatdim(observation_space), *self.hidden, outputs]
        if self.source == "recurrent":
            return Recurrent(sizes, self.activation, self.bias)
        network = MLP(sizes, self.activation, self.bias)
        network.squash = self.squash
        return network
