"""Notice a network that keeps its memory on itself, where no runner could keep it apart."""

from typing import Any

import torch
from torch import Tensor, nn

from torchtpa.policies.agents import PRESETS
from torchtpa.policies.base import BasePolicy
from torchtpa.utils.modules import TORCHS_OWN
from torchtpa.utils.parameters import copy_module

# The network gets this many other inputs between the two calls that are compared.
CALLS = 3


@torch.no_grad()
def hidden_memory(policy: BasePolicy) -> str | None:
    """Name an attribute through which earlier calls of the network change a later one's result."""
    if policy.agent["source"] in PRESETS:
        return None
    network, generator = copy_module(policy.network).cpu(), torch.Generator().manual_seed(0)
    for parameter in network.parameters():  # A gain that starts at 0 would hide its term.
        if parameter.is_floating_point():
            parameter.add_(0.1 * torch.randn(parameter.shape, generator=generator, device="cpu"))
    shape = 1 + CALLS, len(policy.normalizer.shift)
    first, *others = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")

    def call(x: Tensor) -> Tensor:
        with torch.random.fork_rng(devices=[]):
            state = [part[0].cpu() for part in policy.network_state(1)]
            return policy.convention.call(network, x.clone(), state)[0].clone()

    try:
        outputs, before = call(first), _attributes(network)
        for x in others:
            call(x)
        after = _attributes(network)
        if torch.allclose(call(first), outputs, equal_nan=True):
            return None
    except Exception:  # A fault of the network's own comes again in its first episode.
        return None
    return next((name for name in after if after[name] != before.get(name)), None)


def _attributes(network: nn.Module) -> dict[str, Any]:
    """Return each buffer and plain attribute, in a form that can be compared."""
    found = {}
    for prefix, owner in network.named_modules():
        for name, value in (vars(owner) | owner._buffers).items():
            if name not in TORCHS_OWN:
                found[f"{prefix}.{name}".lstrip(".")] = _contents(value)
    return found


def _contents(value: Any) -> Any:
    if isinstance(value, Tensor) and value.layout is torch.strided:
        return repr(value.tolist())
    return repr(value)
